// Zoom, labels and the figures under the pointer. A "unit" is one of the SVG's viewBox, and a "px" one of the screen.
(() => {
  "use strict";
  const MOST_ZOOM = 400, REACH_PX = 12, FONT_PX = 11, CELL_PX = 2, MOST_NAMED_BUSES = 130, FULL_SIZE_PX = 700;
  const byId = (id) => document.getElementById(id);
  const svg = byId("map"), tip = byId("map-tip"), labels = byId("map-labels");
  const { buses, branches, places, lineWidth } = JSON.parse(byId("map-figures").textContent);
  const { width, height } = svg.viewBox.baseVal;
  const placeOf = new Map(places.map((place) => [`${place.kind} ${place.index}`, place]));
  const pen = document.createElement("canvas").getContext("2d");
  pen.font = `600 ${FONT_PX}px system-ui, sans-serif`;
  const view = { zoom: 1, x: 0, y: 0 };
  let unitsPerPx = 1, symbolScale = 1, labelTimer;

  const shown = (x, y) => [x * view.zoom + view.x, y * view.zoom + view.y];
  const inPx = (x, y) => shown(x, y).map((each) => each / unitsPerPx);
  const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

  // Half the width and half the height of what stands at a place, in px.
  function extent(place) {
    const wide = place.symbols.map(([, offset, radius]) => Math.abs(offset) + 1.3 * radius);
    const tall = place.symbols.map(([, , radius]) => 1.3 * radius), least = place.tag ? place.ring + 1 : 3;
    return [Math.max(least, ...wide) * symbolScale, Math.max(least, ...tall) * symbolScale];
  }

  function draw(widthPx = svg.getBoundingClientRect().width || width) {
    unitsPerPx = width / widthPx;
    symbolScale = clamp((widthPx / FULL_SIZE_PX) * view.zoom ** 0.5, 0.55, places.length > 100 && view.zoom > 3 ? 1.6 : 1);
    view.x = clamp(view.x, width * (1 - view.zoom), 0);
    view.y = clamp(view.y, height * (1 - view.zoom), 0);
    byId("map-lines").setAttribute("transform", `translate(${view.x} ${view.y}) scale(${view.zoom})`);
    svg.style.setProperty("--line", `${Math.min(lineWidth * Math.min(widthPx / width, 1) ** 0.5 * view.zoom ** 0.4, 2.2)}px`);
    svg.classList.toggle("zoomed", view.zoom > 1);
    svg.classList.toggle("dense", (widthPx * view.zoom) ** 2 < 1500 * buses.name.length);
    [...byId("map-places").children].forEach((group, at) =>
      group.setAttribute("transform", `translate(${shown(...places[at].point)}) scale(${unitsPerPx * symbolScale})`));
    labels.replaceChildren();
    clearTimeout(labelTimer);
    labelTimer = setTimeout(placeLabels, 60);
  }

  // The cells of the screen that lines, symbols and labels cover.
  function coverage() {
    const columns = Math.ceil(width / unitsPerPx / CELL_PX), rows = Math.ceil(height / unitsPerPx / CELL_PX);
    const cells = new Uint8Array(columns * rows), LINE = 1, SOLID = 2;
    const each = ([left, top, right, bottom], act) => {
      for (let row = Math.max(Math.floor(top / CELL_PX), 0); row <= Math.min(bottom / CELL_PX, rows - 1); row++)
        for (let at = Math.max(Math.floor(left / CELL_PX), 0); at <= Math.min(right / CELL_PX, columns - 1); at++)
          if (act(row * columns + at)) return true;
      return false;
    };
    const holds = (x, y) => x >= 0 && y >= 0 && x <= width / unitsPerPx && y <= height / unitsPerPx;
    for (const route of branches.route)
      for (let at = 0; at + 3 < route.length; at += 2) {
        const [x0, y0] = inPx(route[at], route[at + 1]), [x1, y1] = inPx(route[at + 2], route[at + 3]);
        if (Math.max(x0, x1) < 0 || Math.max(y0, y1) < 0) continue;
        if (Math.min(x0, x1) > columns * CELL_PX || Math.min(y0, y1) > rows * CELL_PX) continue;
        const steps = Math.ceil(Math.hypot(x1 - x0, y1 - y0) / CELL_PX) || 1;
        for (let step = 0; step <= steps; step++) {
          const x = x0 + ((x1 - x0) * step) / steps, y = y0 + ((y1 - y0) * step) / steps;
          if (holds(x, y)) cells[Math.floor(y / CELL_PX) * columns + Math.floor(x / CELL_PX)] = LINE;
        }
      }
    return {
      holds,
      cover: (box) => each(box, (at) => void (cells[at] = SOLID)),
      isFree: (box, overLines) =>
        holds(box[0], box[1]) && holds(box[2], box[3]) && !each(box, (at) => cells[at] >= (overLines ? SOLID : LINE)),
    };
  }

  // A label goes where it covers nothing, or else waits for a closer zoom. Only a mark may lie over lines, or apart.
  function placeLabels() {
    labels.replaceChildren();
    labels.setAttribute("transform", `scale(${unitsPerPx})`);
    const screen = coverage(), inView = (each) => screen.holds(...inPx(...each.point));
    const marked = places.filter(inView), texts = [];
    for (const place of marked) {
      const [x, y] = inPx(...place.point), [wide, tall] = extent(place);
      screen.cover([x - wide, y - tall, x + wide, y + tall]);
    }
    const plain = buses.point.map((point, index) => ({ point, index, name: buses.name[index], symbols: [] }))
      .filter((bus) => !placeOf.has(`bus ${bus.index}`) && inView(bus));
    for (const place of marked) if (place.tag) texts.push([place, place.tag, true]);
    for (const place of marked) if (place.kind !== "branch") texts.push([place, place.name, false]);
    if (plain.length <= MOST_NAMED_BUSES) for (const bus of plain) texts.push([bus, bus.name, false]);
    for (const [place, text, isMark] of texts) {
      const [x, y] = inPx(...place.point), long = pen.measureText(text).width;
      const free = (apart, overLines) => spots(place, long, apart).find((each) => screen.isFree(each, overLines));
      const beside = free(0, false) || (isMark && free(0, true));
      const box = beside || (isMark && [14, 28, 42, 56].map((apart) => free(apart, true)).find(Boolean));
      if (!box) continue;
      screen.cover([box[0] - 3, box[1] - 1, box[2] + 3, box[3] + 1]);
      if (!beside) add("path", { class: "leader", d: `M${x} ${y}L${clamp(x, box[0], box[2])} ${clamp(y, box[1], box[3])}` });
      add("text", { class: isMark ? "mark" : "", "font-size": FONT_PX, x: box[0], y: box[3] - 1.5 }).textContent = text;
    }
  }

  // The boxes in which a text could stand around a place, the best first.
  function spots(place, long, apart) {
    const [x, y] = inPx(...place.point), [wide, tall] = extent(place).map((each) => each + 3 + apart), aside = 5 + apart;
    const lefts = { right: x + wide, left: x - wide - long, middle: x - long / 2, east: x + aside, west: x - aside - long };
    const tops = { below: y + tall, above: y - tall - FONT_PX, level: y - FONT_PX / 2 };
    return ["middle below", "right level", "middle above", "left level", "east below", "east above", "west below", "west above"]
      .map((spot) => spot.split(" "))
      .map(([across, down]) => [lefts[across], tops[down], lefts[across] + long, tops[down] + FONT_PX]);
  }

  function add(tag, attributes) {
    const element = labels.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    return element;
  }

  function distanceToRoute(x, y, route) {
    let least = Infinity;
    for (let at = 0; at + 3 < route.length; at += 2) {
      const dx = route[at + 2] - route[at], dy = route[at + 3] - route[at + 1], ox = x - route[at], oy = y - route[at + 1];
      const share = clamp((ox * dx + oy * dy) / (dx * dx + dy * dy || 1), 0, 1);
      least = Math.min(least, Math.hypot(ox - share * dx, oy - share * dy));
    }
    return least;
  }

  // What is under the pointer: a symbol if it is on one, else the nearest bus or branch.
  function pointedAt([pointerX, pointerY]) {
    const x = (pointerX - view.x) / view.zoom, y = (pointerY - view.y) / view.zoom, px = view.zoom / unitsPerPx;
    let found = null, least = REACH_PX;
    const offer = (distancePx, element) => { if (distancePx < least) [found, least] = [element, distancePx]; };
    for (const place of places) {
      const [wide, tall] = extent(place), dx = Math.abs(x - place.point[0]) * px, dy = Math.abs(y - place.point[1]) * px;
      if (dx <= wide && dy <= tall && place.symbols.length) offer(Math.hypot(dx, dy) - 1000, place);
    }
    buses.point.forEach(([bx, by], index) => offer(Math.hypot(x - bx, y - by) * px - 4, { kind: "bus", index }));
    branches.route.forEach((route, index) => offer(distanceToRoute(x, y, route) * px + 1, { kind: "branch", index }));
    return found && (found.symbols ? found : placeOf.get(`${found.kind} ${found.index}`) || found);
  }

  function describe({ kind, index, name, built = [] }) {
    const fixed = (value, digits) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
    const titled = (word, own) => (own.toLowerCase().startsWith(word.toLowerCase()) ? own : `${word} ${own}`);
    if (kind === "node") return [`Road node ${name}`, ...built];
    if (kind === "bus") {
      const range = [buses.min_voltage_pu[index], buses.max_voltage_pu[index]];
      const voltage = range.includes(null) ? [] : [`Voltage ${range.map((each) => fixed(each, 4)).join(" to ")} p.u.`];
      return [`${titled("Bus", buses.name[index])}, ${buses.voltage_kv[index]} kV`, ...voltage, ...built];
    }
    const peak = branches.peak_current_a[index], rating = branches.rating_a[index], loading = branches.peak_loading[index];
    return [
      titled("Branch", branches.name[index]),
      peak === null ? "Not checked in AC" : `Peak ${fixed(peak, 1)} A`,
      rating === null ? "No rating" : `Rating ${fixed(rating, 0)} A${loading === null ? "" : `, loaded ${fixed(100 * loading, 1)}%`}`,
      ...built,
    ];
  }

  function showTip(event) {
    const element = event && pointedAt(inUnits(event));
    tip.hidden = !element;
    const route = !element ? [] : element.kind === "branch" ? branches.route[element.index] : element.point || buses.point[element.index];
    byId("map-pointed").setAttribute("d", route.length ? `M${route.join(" ")}h0` : "");
    if (!element) return;
    tip.textContent = describe(element).join("\n");
    const frame = svg.getBoundingClientRect(), x = event.clientX - frame.left, y = event.clientY - frame.top;
    tip.style.left = `${clamp(x + 14, 0, frame.width - tip.offsetWidth)}px`;
    tip.style.top = `${y > frame.height / 2 ? y - 14 - tip.offsetHeight : y + 18}px`;
  }

  function inUnits(event) {
    const frame = svg.getBoundingClientRect(), scale = width / frame.width;
    return [(event.clientX - frame.left) * scale, (event.clientY - frame.top) * scale];
  }

  function zoomBy(factor, [x, y] = [width / 2, height / 2]) {
    const change = clamp(view.zoom * factor, 1, MOST_ZOOM) / view.zoom;
    Object.assign(view, { zoom: view.zoom * change, x: x - (x - view.x) * change, y: y - (y - view.y) * change });
    showTip(null);
    draw();
  }

  function moveBy(dx, dy) {
    Object.assign(view, { x: view.x + dx, y: view.y + dy });
    showTip(null);
    draw();
  }

  const pressed = new Map();
  svg.addEventListener("pointerdown", (event) => {
    pressed.set(event.pointerId, inUnits(event));
    svg.setPointerCapture(event.pointerId);
    showTip(event);
  });
  svg.addEventListener("pointermove", (event) => {
    const before = pressed.get(event.pointerId), now = inUnits(event);
    if (!before) return showTip(event);
    pressed.set(event.pointerId, now);
    const other = [...pressed.values()].find((each) => each !== now);
    const apart = (point) => Math.hypot(point[0] - other[0], point[1] - other[1]) || 1;
    if (other) zoomBy(apart(now) / apart(before), other);
    else moveBy(now[0] - before[0], now[1] - before[1]);
  });
  for (const name of ["pointerup", "pointercancel"]) svg.addEventListener(name, (event) => pressed.delete(event.pointerId));
  svg.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && showTip(null));
  svg.addEventListener("wheel", (event) => {
    if (view.zoom === 1 && event.deltaY >= 0) return; // the page scrolls on past the whole map
    event.preventDefault();
    zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.08 : 0.003)), inUnits(event));
  }, { passive: false });
  svg.addEventListener("dblclick", (event) => zoomBy(2, inUnits(event)));
  svg.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step || view.zoom === 1) return;
    event.preventDefault();
    moveBy((step[0] * width) / 10, (step[1] * width) / 10);
  });
  byId("map-in").addEventListener("click", () => zoomBy(2));
  byId("map-out").addEventListener("click", () => zoomBy(0.5));
  byId("map-all").addEventListener("click", () => zoomBy(0));
  const redraw = (widthPx) => { draw(widthPx); placeLabels(); clearTimeout(labelTimer); };
  addEventListener("resize", () => redraw());
  addEventListener("beforeprint", () => redraw(900));
  addEventListener("afterprint", () => redraw());
  redraw();
})();
