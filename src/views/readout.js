// Shows a chart's values at the pointer. Each figure lists them in `data-readout`.
(() => {
  const part = (className) => Object.assign(document.createElement("div"), { className });
  const [rule, box] = [part("rule"), part("readout")];
  let pointer = null;

  function show() {
    const figure = pointer && document.elementFromPoint(pointer.x, pointer.y)?.closest("figure[data-readout]");
    const readings = figure ? JSON.parse(figure.dataset.readout) : [];
    if (readings.length === 0) {
      rule.remove();
      box.remove();
      return;
    }
    const { left, width } = figure.getBoundingClientRect();
    const distance = ([place]) => Math.abs(place - (pointer.x - left) / width);
    const [place, text] = readings.reduce((best, next) => (distance(next) < distance(best) ? next : best));
    rule.style.left = box.style.left = `${100 * place}%`;
    box.classList.toggle("flipped", place > 0.55);
    box.textContent = text;
    figure.append(rule, box);
  }

  document.addEventListener("pointermove", (event) => {
    pointer = { x: event.clientX, y: event.clientY };
    show();
  });
  document.addEventListener("redrawn", show);
})();
