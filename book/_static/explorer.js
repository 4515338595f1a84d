// Draws each explorer with Plotly. Plotly's own slider takes no keys, so the browser's drives its steps.
for (const box of document.querySelectorAll(".fq-explorer")) {
  const { figure, readings } = JSON.parse(box.querySelector("script[type='application/json']").textContent);
  const { sliders, ...layout } = figure.layout;
  const [slider, plot] = [box.querySelector("input"), box.querySelector(".fq-plot")];

  const show = () => {
    const { label, args } = sliders[0].steps[slider.value];
    slider.setAttribute("aria-valuetext", label);
    box.querySelector("label b").textContent = label;
    box.querySelector("output").textContent = readings[slider.value];
    return Plotly.restyle(plot, ...structuredClone(args));
  };

  // A static plot lets a finger scroll the page.
  plot.style.height = `${layout.height}px`;
  Plotly.newPlot(plot, figure.data, layout, { staticPlot: true }).then(() => {
    new ResizeObserver(() => Plotly.relayout(plot, { width: plot.clientWidth })).observe(plot);
    slider.addEventListener("input", show);
    slider.disabled = false;
  });
}
