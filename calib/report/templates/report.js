for (const slider of document.querySelectorAll(".slider")) {
  const stops = JSON.parse(slider.dataset.stops);
  const input = slider.querySelector("input");
  const show = () => {
    const stop = stops[input.value];
    slider.querySelector("output").textContent = stop.text;
    input.setAttribute("aria-valuetext", stop.text);
    slider.querySelectorAll(".bar i").forEach((bar, i) => { bar.style.width = `${100 * stop.shares[i]}%`; });
    slider.querySelectorAll(".share").forEach((cell, i) => { cell.textContent = stop.labels[i]; });
  };
  input.addEventListener("input", show);
  slider.hidden = false;
  show();
}
addEventListener("beforeprint", () => {
  for (const table of document.querySelectorAll("details")) table.open = true;
});
