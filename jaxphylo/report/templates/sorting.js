// A click on a heading sorts its table, and a second click reverses it. Empty cells go last.
for (const heading of document.querySelectorAll("table.sortable th")) {
  heading.tabIndex = 0;
  heading.addEventListener("keydown", (event) => event.key === "Enter" && heading.click());
  heading.addEventListener("click", () => {
    const sign = heading.ariaSort === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.ariaSort = null;
    heading.ariaSort = sign > 0 ? "ascending" : "descending";
    const body = heading.closest("table").tBodies[0], words = new Intl.Collator("en", { numeric: true });
    const rows = [...body.rows].map((row) => {
      const cell = row.cells[heading.cellIndex];
      return { row, key: cell.dataset.key ?? cell.textContent.trim() };
    });
    rows.sort((a, b) => (a.key === "") - (b.key === "") || sign * (a.key - b.key || words.compare(a.key, b.key)));
    body.append(...rows.map(({ row }) => row));
  });
}
