// Draws the frame that the slider picks: atoms, the forces on them, and the cell.
(() => {
  const [plot, slider, caption] = ["atoms", "frame", "caption"].map((id) => document.getElementById(id));
  const { elements, frames } = JSON.parse(plot.dataset.frames);
  const LONGEST_ARROW = 0.8; // Å
  const add = (a, b, factor = 1) => a.map((x, axis) => x + factor * b[axis]);
  const columns = (points) => Object.fromEntries(
    ["x", "y", "z"].map((name, axis) => [name, points.map((point) => point && point[axis])]));
  const lines = (segments, color, width) => ({
    type: "scatter3d", mode: "lines", hoverinfo: "skip", line: { color, width },
    ...columns(segments.flatMap((segment) => [...segment, null])),
  });
  const largest = frames.flatMap((frame) => frame.forces).reduce((most, f) => Math.max(most, Math.hypot(...f)), 1e-3);
  const scale = LONGEST_ARROW / largest;

  function edges(cell) {
    if (!cell) return [];
    return [0, 1, 2].flatMap((axis) => {
      const [a, b] = cell.filter((_, other) => other !== axis);
      return [[0, 0, 0], a, b, add(a, b)].map((corner) => [corner, add(corner, cell[axis])]);
    });
  }

  // A shaft, and four barbs about its tip.
  function arrow(start, force) {
    const shaft = force.map((x) => scale * x), tip = add(start, shaft), length = Math.hypot(...shaft);
    if (!length) return [];
    const cross = (a, b) => a.map((_, i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
    const side = cross(shaft, Math.abs(shaft[0]) < 0.7 * length ? [1, 0, 0] : [0, 1, 0]);
    const barbs = [side, cross(shaft, side)].flatMap((across) => [1, -1].map(
      (sign) => [tip, add(add(tip, shaft, -0.22), across, sign * 0.09 * length / Math.hypot(...across))]));
    return [[start, tip], ...barbs];
  }

  // One cube holds all frames, so that the view stands still.
  const points = frames.flatMap((frame) => [...frame.positions, ...edges(frame.cell).flat()]);
  const bounds = [0, 1, 2].map((axis) => [Math.min, Math.max].map(
    (pick) => points.reduce((found, point) => pick(found, point[axis]), points[0][axis])));
  const half = Math.max(...bounds.map(([low, high]) => high - low)) / 2 + LONGEST_ARROW;
  const scene = { aspectmode: "cube", camera: { eye: { x: 1.3, y: 0.75, z: 0.5 } } };
  bounds.forEach(([low, high], axis) => {
    scene["xyz"[axis] + "axis"] = { visible: false, range: [(low + high) / 2 - half, (low + high) / 2 + half] };
  });
  const layout = { scene, showlegend: false, uirevision: 1, margin: { l: 0, r: 0, t: 0, b: 0 } };

  function draw() {
    const frame = frames[slider.value], kinds = frame.numbers.map((number) => elements[number]);
    const atoms = {
      type: "scatter3d", mode: "markers", hoverinfo: "text", ...columns(frame.positions),
      text: kinds.map(([symbol], atom) => `${atom} ${symbol}: ${frame.forces[atom].join(", ")} eV/Å`),
      marker: {
        color: kinds.map((kind) => (kind[1] === "#ffffff" ? "#b8c2cf" : kind[1])), opacity: 1,
        size: kinds.map((kind) => (16 + 60 * kind[2]) / half), line: { color: "#1c2430", width: 1 },
      },
    };
    const arrows = frame.positions.flatMap((position, atom) => arrow(position, frame.forces[atom]));
    const traces = [atoms, lines(arrows, "#c2410c", 4), lines(edges(frame.cell), "#8a94a3", 2)];
    Plotly.react(plot, traces, layout, { responsive: true, displayModeBar: false });
    caption.value = `Frame ${frame.index}. An arrow of ${LONGEST_ARROW} Å is ${largest.toPrecision(2)} eV/Å. Drag to turn.`;
  }

  slider.max = frames.length - 1;
  slider.value = slider.max;
  slider.addEventListener("input", draw);
  draw();
})();
