// Draws the maps of each .slider element from its frames: see slider.py.
for (const root of document.querySelectorAll(".slider")) {
  const data = JSON.parse(root.querySelector("script").textContent);
  const range = root.querySelector("input");
  const button = root.querySelector("button");
  const width = 520;
  const height = Math.round((width * data.ny) / data.nx);
  const small = Object.assign(document.createElement("canvas"), { width: data.nx, height: data.ny });
  const number = (value, digits) => value.toLocaleString("en", { maximumSignificantDigits: digits });
  const crowding = Math.min(1, Math.sqrt(30 / data.stations.length)); // shrinks the markers

  const panels = [...root.querySelectorAll("figure")].map((figure, index) => {
    const panel = data.panels[index];
    const canvas = Object.assign(figure.querySelector("canvas"), { width, height });
    const stops = panel.colours.filter((_, level) => level % 15 === 0 && level <= panel.highest).map((rgb) => `rgb(${rgb})`);
    figure.querySelector(".bar").style.background = `linear-gradient(to right, ${stops})`;
    figure.querySelectorAll(".ticks span").forEach((tick, k) => {
      tick.textContent = number(panel.bottom + (panel.top - panel.bottom) * (k / 2) ** panel.power, panel.bottom ? 3 : 2);
    });
    canvas.addEventListener("mousemove", (event) => {
      const box = canvas.getBoundingClientRect();
      const near = data.stations.findIndex(
        ([, x, y]) => Math.hypot(x * box.width - event.offsetX, y * box.height - event.offsetY) < 9,
      );
      const reading = data.readings[range.value][near] ?? "no reading";
      canvas.title = near < 0 ? "" : `${data.stations[near][0]}: ${reading}`;
    });
    const levels = Uint8Array.from(atob(panel.levels), (sign) => sign.charCodeAt(0));
    return { ...panel, levels, pen: canvas.getContext("2d") };
  });

  function drawStations(panel, readings) {
    const pen = panel.pen;
    data.stations.forEach(([, across, down, withheld], index) => {
      const [x, y, reading] = [across * width, down * height, readings?.[index]];
      const size = crowding * (readings ? 10 : 5);
      pen.beginPath();
      if (withheld) {
        [[0, -1.3], [1.15, 0.8], [-1.15, 0.8]].forEach(([a, b]) => pen.lineTo(x + a * size, y + b * size));
      } else {
        pen.arc(x, y, size, 0, 2 * Math.PI);
      }
      pen.closePath();
      const share = Math.min(Math.max((reading - panel.bottom) / (panel.top - panel.bottom), 0), 1);
      const level = Math.round(panel.highest * share ** (1 / panel.power));
      pen.fillStyle = reading == null ? "#bbb" : `rgb(${panel.colours[level]})`;
      pen.lineWidth = 1.5 * crowding;
      pen.fill();
      pen.stroke();
    });
  }

  function write(pen, text, x, y, align) {
    Object.assign(pen, { font: "17px sans-serif", textAlign: align, textBaseline: "middle", lineJoin: "round" });
    Object.assign(pen, { lineWidth: 4, strokeStyle: "rgba(255,255,255,.8)", fillStyle: "#222" });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
    pen.strokeStyle = "#000";
  }

  function drawFrame(pen) {
    pen.fillStyle = "rgba(0,0,0,.2)";
    data.meridians.forEach(([across]) => pen.fillRect(across * width, height - 28, 1.5, 28));
    data.parallels.forEach(([down]) => pen.fillRect(0, down * height, 28, 1.5));
    data.meridians.filter(([across]) => across < 0.87).forEach(([across, text]) => write(pen, text, across * width + 4, height - 12, "left"));
    data.parallels.filter(([down]) => down * height > 30 && down < 0.93).forEach(([down, text]) => write(pen, text, 3, down * height - 10, "left"));
    write(pen, `${number(data.bar[0], 2)} km`, width - 12, 16, "right");
    pen.fillRect(width - 12 - data.bar[1] * width, 29, data.bar[1] * width, 4);
  }

  // A name is left out where it would cover another.
  function drawNames(pen) {
    const taken = [];
    for (const [whole, across, down] of data.stations.length <= 60 ? data.stations : []) {
      const name = whole.length > 16 ? `${whole.slice(0, 13)}...` : whole;
      const [length, y] = [pen.measureText(name).width, down * height];
      const x = across * width + 8 + length < width ? across * width + 8 : across * width - 8 - length;
      if (taken.every(([left, right, at]) => x > right || x + length < left || Math.abs(y - at) > 17)) {
        taken.push([x - 12, x + length, y]);
        write(pen, name, x, y, "left");
      }
    }
  }

  function draw() {
    const frame = Number(range.value);
    const cells = data.nx * data.ny;
    root.querySelector("output").textContent = data.times[frame].replace("T", " ");
    panels.forEach((panel, index) => {
      const image = new ImageData(data.nx, data.ny);
      for (let cell = 0; cell < cells; cell++) {
        image.data.set([...panel.colours[panel.levels[frame * cells + cell]], 255], 4 * cell);
      }
      small.getContext("2d").putImageData(image, 0, 0);
      panel.pen.drawImage(small, 0, 0, width, height);
      drawStations(panel, index === 0 ? data.readings[frame] : null);
      drawFrame(panel.pen);
      if (index === 1) drawNames(panel.pen);
    });
  }

  let timer = null;
  button.addEventListener("click", () => {
    const advance = () => {
      range.value = (Number(range.value) + 1) % data.times.length;
      draw();
    };
    timer = timer === null ? setInterval(advance, 120) : (clearInterval(timer), null);
    button.textContent = timer === null ? "Play" : "Pause";
  });
  range.addEventListener("input", draw);
  draw();
}
