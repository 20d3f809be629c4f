// The buttons that copy a snippet.
const CONFIRM_MS = 2000;

document.addEventListener("click", async ({ target }) => {
  if (!target.matches("[data-copy]")) return;
  const snippet = target.previousElementSibling;
  getSelection().selectAllChildren(snippet);
  // Over plain HTTP, as on most home networks, only the older way exists.
  const copied = await (navigator.clipboard?.writeText(snippet.textContent).then(() => true, () => false) ??
    document.execCommand("copy"));
  target.textContent = copied ? "Copied" : "Press Ctrl+C";
  setTimeout(() => (target.textContent = "Copy"), CONFIRM_MS);
});
