// On a phone a wide table becomes a stack of rows, in which each cell needs its column's heading beside it.
function label() {
  for (const table of document.querySelectorAll(".stacks table")) {
    const headings = [...table.tHead.rows[0].cells].map((cell) => (cell.firstElementChild ? "" : cell.textContent));
    for (const cell of table.querySelectorAll("tbody td")) {
      cell.dataset.label = cell.textContent.trim() ? headings[cell.cellIndex] : "";
    }
  }
}

document.addEventListener("htmx:afterSwap", label);
label();
