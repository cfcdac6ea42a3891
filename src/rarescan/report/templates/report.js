"use strict";

// The link borrows the image's data, so that the file holds each plot once.
for (const figure of document.querySelectorAll("figure")) {
  const link = figure.querySelector("a");
  link.href = figure.querySelector("img").src;
  link.hidden = false;
}

const MISSING = "\u2013";
const collator = new Intl.Collator("en", { numeric: true });

// Missing values go last in either direction. A p-value sorts by its logarithm, which never underflows.
function compare(a, b, sign) {
  const gap = (a.textContent === MISSING) - (b.textContent === MISSING);
  if (gap) return gap;
  if ("order" in a.dataset) return sign * (a.dataset.order - b.dataset.order);
  return sign * collator.compare(a.textContent, b.textContent);
}

for (const table of document.querySelectorAll("table.sortable")) {
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...table.tBodies[0].rows];
  headings.forEach((heading, column) => {
    heading.addEventListener("click", () => {
      const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of headings) other.removeAttribute("aria-sort");
      heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      table.tBodies[0].append(...[...rows].sort((a, b) => compare(a.cells[column], b.cells[column], sign)));
    });
  });
}
