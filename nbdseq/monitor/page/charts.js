// Draws on canvases, and knows nothing of the server. Colours come from the style sheet.

const AXIS_HEIGHT = 18;
const DEVICE_ROWS = 10;
const LABEL_GAP = 6;
const LEAST_DAYS = 14;
const LEAST_DAY_WIDTH = 14;
const MAP_HEIGHT = 230;
const SCALE_WIDTH = 62;

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  for (; bytes >= 999.5 && unit < units.length - 1; unit++) bytes /= 1024;
  return `${unit ? Number(bytes.toPrecision(3)) : Math.round(bytes)} ${units[unit]}`;
}

export const count = (number) => Math.round(number).toLocaleString("en");
const compact = (number) => number.toLocaleString("en", { notation: "compact" });
export const percent = (share) => `${Math.round(share * 100)}%`;

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();

function begin(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  return { pen, width, height, floor: height - AXIS_HEIGHT };
}

function label(pen, text, x, y, align) {
  pen.fillStyle = colour("muted");
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

function box(pen, style, x, y, width, height, radius = 0) {
  pen.fillStyle = style;
  pen.beginPath();
  pen.roundRect(x, y, Math.max(0, width), Math.max(0, height), radius);
  pen.fill();
}

const widthOf = (pen, text) => pen.measureText(text).width;

// Evenly spaced labels. Where they would touch, only every second is drawn, or fewer still.
function axis(pen, texts, left, right, floor) {
  const last = texts.length - 1;
  const labels = texts.map((text, index) => {
    const width = widthOf(pen, text);
    const centred = left + (index / last) * (right - left) - width / 2;
    return { text, width, x: Math.max(left, Math.min(right - width, centred)) };
  });
  for (let stride = 1; stride <= last; stride++) {
    const kept = labels.filter((_, index) => index % stride === 0);
    const apart = kept.slice(1).every(({ x }, n) => x >= kept[n].x + kept[n].width + LABEL_GAP);
    if (stride === last || (apart && last % stride === 0)) {
      for (const { text, x } of kept) label(pen, text, x, floor + 12, "left");
      return;
    }
  }
}

const quarters = (bytes) => [0, 1, 2, 3, 4].map((n) => (n ? size((bytes * n) / 4) : "0"));

export function drawClientWrites(canvas, offsets, volumeBytes) {
  const { pen, width, floor } = begin(canvas);
  box(pen, colour("empty"), 0, 0, width, floor, 5);
  axis(pen, quarters(volumeBytes), 0, width, floor);
  if (!offsets.length) label(pen, "No writes yet", width / 2, floor / 2, "center");
  const style = colour("client");
  offsets.forEach((offset, index) => {
    const recency = (index + 1) / offsets.length;
    pen.globalAlpha = 0.45 + 0.55 * recency;
    const x = 2 + (offset / volumeBytes) * (width - 8);
    box(pen, style, x, 2 + (1 - recency) * (floor - 8), 4, 4, 2);
  });
}

export function drawDeviceWrites(canvas, writes, segmentBytes) {
  const { pen, width, floor } = begin(canvas);
  const rows = new Map();
  for (const [offset, length] of [...writes].reverse()) {
    for (let start = offset; start < offset + length; ) {
      const segment = Math.floor(start / segmentBytes);
      const end = Math.min(offset + length, (segment + 1) * segmentBytes);
      if (!rows.has(segment) && rows.size < DEVICE_ROWS) rows.set(segment, []);
      const bars = rows.get(segment);
      const bar = { start: (start % segmentBytes) / segmentBytes, share: (end - start) / segmentBytes };
      // A write that does not lead up to the later ones belongs to the segment's earlier life.
      if (bars && (!bars.length || bars.at(-1).start === bar.start + bar.share)) bars.push(bar);
      start = end;
    }
  }
  const left = Math.max(52, ...[...rows.keys()].map((segment) => widthOf(pen, count(segment)) + 9));
  const span = width - left;
  const step = (floor + 3) / DEVICE_ROWS;
  const [empty, device] = [colour("empty"), colour("device")];
  axis(pen, quarters(segmentBytes), left, width, floor);
  for (let row = 0; row < DEVICE_ROWS; row++) box(pen, empty, left, row * step, span, step - 3, 3);
  [...rows].forEach(([segment, bars], row) => {
    pen.globalAlpha = 1;
    label(pen, count(segment), left - 8, row * step + step / 2 - 1, "right");
    pen.globalAlpha = 1 - (0.55 * row) / DEVICE_ROWS;
    for (const { start, share } of bars) {
      box(pen, device, left + start * span, row * step, Math.max(1, share * span - 2), step - 3, 3);
    }
  });
}

function temperatureScale() {
  const channels = (hex) => [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const stops = ["cold", "cool", "warm", "hot"].map((name) => channels(colour(name)));
  // Blue turns to yellow quickly, since the colours between them are grey.
  const places = [0.2, 0.47, 0.53, 0.85];
  return (temperature) => {
    const low = places.slice(1, -1).filter((place) => place < temperature).length;
    const share = Math.min(1, Math.max(0, (temperature - places[low]) / (places[low + 1] - places[low])));
    return `rgb(${stops[low].map((from, n) => from + (stops[low + 1][n] - from) * share)})`;
  };
}

// Returns a function from a point on the canvas to the index of its cell.
export function drawMap(canvas, { fill, temperature, state }) {
  const wanted = Math.sqrt((canvas.clientWidth * MAP_HEIGHT) / fill.length);
  const columns = Math.ceil(canvas.clientWidth / Math.min(36, Math.max(8, wanted)));
  const step = canvas.clientWidth / columns;
  canvas.style.height = `${Math.ceil(Math.ceil(fill.length / columns) * step)}px`;
  const { pen } = begin(canvas);
  const side = step - (step > 14 ? 3 : 2);
  const [empty, heat] = [colour("empty"), temperatureScale()];
  const outlines = { open: colour("text"), cleaning: colour("cleaner") };
  pen.lineWidth = 2;
  fill.forEach((share, cell) => {
    const x = (cell % columns) * step + 1;
    const y = Math.floor(cell / columns) * step + 1;
    box(pen, empty, x, y, side, side, 2);
    const live = share && Math.max(1, Math.min(1, share) * side);
    if (live) box(pen, heat(temperature[cell]), x, y + side - live, side, live, 2);
    if (outlines[state[cell]]) {
      pen.strokeStyle = outlines[state[cell]];
      pen.beginPath();
      pen.roundRect(x, y, side, side, 2);
      pen.stroke();
    }
  });
  return (x, y) => Math.floor(y / step) * columns + Math.floor(x / step);
}

// Draws the lines and labels of a scale of bytes, and returns where on it a value lies.
function byteScale(pen, values, width, floor) {
  const peak = Math.max(1 << 20, ...values);
  const stride = 2 ** Math.ceil(Math.log2(peak / 5));
  const ceiling = Math.ceil(peak / stride) * stride;
  const y = (bytes) => floor - (bytes / ceiling) * (floor - 7);
  for (let bytes = 0; bytes <= ceiling; bytes += stride) {
    box(pen, colour("line"), SCALE_WIDTH, Math.round(y(bytes)), width - SCALE_WIDTH, 1);
    label(pen, bytes ? size(bytes) : "0", SCALE_WIDTH - 8, y(bytes), "right");
  }
  return y;
}

// Each day has a `name`, `healed`, and bytes under the name of each series' colour. Draws the last
// ones that fit, and returns a function from a place across the canvas to its day.
export function drawDays(canvas, allDays, series) {
  const { pen, width, floor } = begin(canvas);
  const fitting = Math.floor((width - SCALE_WIDTH) / LEAST_DAY_WIDTH);
  const places = Math.min(fitting, Math.max(LEAST_DAYS, allDays.length));
  const days = allDays.slice(-places);
  const step = (width - SCALE_WIDTH) / places;
  const left = width - days.length * step;
  const y = byteScale(pen, days.flatMap((day) => series.map((name) => day[name])), width, floor);
  const bar = (step * 0.78) / series.length;
  let labelled = Infinity;
  for (let index = days.length - 1; index >= 0; index--) {
    const [day, middle] = [days[index], left + (index + 0.5) * step];
    series.forEach((name, n) => {
      const height = day[name] && Math.max(1, floor - y(day[name]));
      box(pen, colour(name), middle + (n - series.length / 2) * bar, floor - height, bar - 0.5, height, 1);
    });
    if (day.healed) box(pen, colour("bad"), middle - 4, 0, 8, 8, 4);
    const end = Math.min(width, middle + widthOf(pen, day.name) / 2);
    if (end + 2 * LABEL_GAP <= labelled) {
      label(pen, day.name, end, floor + 12, "right");
      labelled = end - widthOf(pen, day.name);
    }
  }
  return (x) => days[Math.floor((x - left) / step)];
}

// Each point has `age`, in seconds, and a rate under the name of each series' colour.
export function drawThroughput(canvas, points, series, longestSeconds) {
  const { pen, width, floor } = begin(canvas);
  const left = SCALE_WIDTH;
  const y = byteScale(pen, points.flatMap((point) => series.map((name) => point[name])), width, floor);
  const seconds = Math.min(longestSeconds, 30 * Math.ceil((points[0]?.age || 1) / 30));
  const x = (age) => width - (age / seconds) * (width - left);
  axis(pen, [`${seconds} s ago`, `${seconds / 2} s`, "now"], left, width, floor);
  pen.lineWidth = 2;
  pen.lineJoin = "round";
  for (const name of series.filter((name) => points.some((point) => point[name]))) {
    pen.strokeStyle = pen.fillStyle = colour(name);
    pen.beginPath();
    for (const point of points) pen.lineTo(x(point.age), y(point[name]));
    pen.stroke();
    pen.lineTo(x(points.at(-1).age), floor);
    pen.lineTo(x(points[0].age), floor);
    pen.globalAlpha = 0.08;
    pen.fill();
    pen.globalAlpha = 1;
  }
}

export function drawHistogram(canvas, bins) {
  const { pen, width, floor } = begin(canvas);
  const step = width / bins.length;
  const most = Math.max(1, ...bins);
  box(pen, colour("line"), 0, floor, width, 1);
  axis(pen, Array.from({ length: 11 }, (_, tenth) => percent(tenth / 10)), 0, width, floor);
  // Counts that are wider than their bars are shortened, and then turned on their side.
  const fits = (spell) => bins.every((segments) => widthOf(pen, spell(segments)) <= step - 2);
  const spell = fits(count) ? count : compact;
  const upright = fits(spell);
  const room = upright ? 18 : 8 + Math.max(...bins.map((segments) => widthOf(pen, spell(segments))));
  bins.forEach((segments, bin) => {
    if (!segments) return;
    const height = Math.max(2, (segments / most) * (floor - room));
    box(pen, colour("bars"), bin * step + 3, floor - height, step - 6, height, [3, 3, 0, 0]);
    pen.save();
    pen.translate((bin + 0.5) * step, floor - height - (upright ? 8 : 4));
    if (!upright) pen.rotate(-Math.PI / 2);
    label(pen, spell(segments), 0, 0, upright ? "center" : "left");
    pen.restore();
  });
}
