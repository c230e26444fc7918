"use strict";

function choose(ident) {
  for (const card of document.querySelectorAll(".detail")) card.hidden = card.id !== ident;
  for (const node of document.querySelectorAll("[data-node]")) node.classList.toggle("chosen", node.dataset.node === ident);
}

document.addEventListener("click", (event) => {
  const node = event.target.closest("[data-node]");
  if (node) choose(node.dataset.node);
  else if (event.target.closest(".close") || !event.target.closest(".detail")) choose(null);
});

document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") choose(null);
  if ((event.key === "Enter" || event.key === " ") && event.target.dataset.node) {
    event.preventDefault();
    choose(event.target.dataset.node);
  }
});

document.getElementById("theme").addEventListener("click", () => {
  const root = document.documentElement;
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  root.dataset.theme = isDark ? "light" : "dark";
});
