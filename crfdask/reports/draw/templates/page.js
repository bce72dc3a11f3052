"use strict";
const all = (selector) => [...document.querySelectorAll(selector)];

function showChosen() {
  const chosen = all("input:checked").map((input) => `${input.name}=${input.value}`);
  for (const element of all("[data-when]")) {
    element.hidden = !element.dataset.when.split(" ").every((c) => !c || chosen.includes(c));
  }
}
document.addEventListener("change", showChosen);

// One divider serves all crops. A range input gives it its keyboard and its name.
function moveDivider(percent) {
  const split = Math.min(Math.max(percent, 0), 100);
  document.documentElement.style.setProperty("--split", `${split}%`);
  for (const range of all(".compare input")) range.value = split;
}
for (const frame of all(".compare")) {
  const range = frame.querySelector("input");
  const follow = (event) => {
    const { left, width } = frame.getBoundingClientRect();
    moveDivider((100 * (event.clientX - left)) / width);
  };
  range.addEventListener("input", () => moveDivider(Number(range.value)));
  frame.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    event.preventDefault();
    frame.setPointerCapture(event.pointerId);
    range.focus({ preventScroll: true });
    follow(event);
  });
  frame.addEventListener("pointermove", (event) => {
    if (frame.hasPointerCapture(event.pointerId)) follow(event);
  });
}

for (const button of all(".command button")) {
  button.addEventListener("click", async () => {
    const code = button.previousElementSibling;
    try {
      await navigator.clipboard.writeText(code.textContent);
      button.textContent = "Copied";
    } catch {
      getSelection().selectAllChildren(code);
      button.textContent = "Selected";
    }
    setTimeout(() => (button.textContent = "Copy"), 1500);
  });
}
