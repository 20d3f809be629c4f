"""Who may do what: users, tokens, logins and the audit log."""
