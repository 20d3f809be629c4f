"""Data in and out as files: imported history, bulk enrolment and CSV exports."""
