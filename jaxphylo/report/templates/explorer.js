"use strict";
// Makes each tree explorable. Users' text only ever becomes text nodes.
(() => {
  // The layout is that of drawing.py, whose figure stands in the page until this runs.
  const ROW = 17, FONT = 12, MARGIN = 8, BAND = 17, SMALL = 0.85, FAMILY = "Arial, Helvetica, 'Liberation Sans', sans-serif";
  const INK = "#222", GREY = "#555", RANGE = "#8C5109", ANCESTOR = "#E69F00", STRIPE = "#F1F1F1";
  const HALO = { stroke: "white", "stroke-width": 2.5, "stroke-opacity": 0.8, "stroke-linejoin": "round", "paint-order": "stroke" };
  const ZOOM = 1.5, MOST_ZOOM = 30, FOUND = "#D55E00", CHOSEN = "#0072B2";
  const NOT_XML = /[^\t\n\r\u{20}-\u{d7ff}\u{e000}-\u{fffd}\u{10000}-\u{10ffff}]/gu;
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `italic ${FONT}px ${FAMILY}`;
  const widthOf = (text, font) => text && font >= 4 ? 1.03 * ruler.measureText(text).width * font / FONT : 0;

  const round = (value) => +value.toPrecision(4);
  const searchKey = (text) => text.toLowerCase().replaceAll("_", " ");
  const greatest = (values) => values.reduce((a, b) => Math.max(a, b), 0);

  function add(parent, tag, attributes, text) {
    const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text !== undefined) element.textContent = text.replace(NOT_XML, "\ufffd");
    parent?.append(element);
    return element;
  }

  // Length, support and colour belong to the branch, so they stay with it when the root moves.
  function build(rows) {
    const nodes = rows.map(({ parent, length, support, colour, fact, ...own }) => (
      { ...own, branch: { length, support, colour, fact }, children: [] }));
    rows.forEach(({ parent }, i) => parent >= 0 && adopt(nodes[parent], nodes[i]));
    return nodes[0];
  }

  function adopt(parent, child) {
    parent.children.push(child);
    child.parent = parent;
  }

  function release(child) {
    child.parent.children.splice(child.parent.children.indexOf(child), 1);
  }

  function preorder(root, isOpen = () => true) {
    const order = [];
    for (const stack = [root]; stack.length;) {
      const node = stack.pop();
      order.push(node);
      if (isOpen(node)) for (let i = node.children.length; i--;) stack.push(node.children[i]);
    }
    return order;
  }

  function rerooted(chosen) {
    const root = { children: [], branch: { length: 0 } };
    let below = root, node = chosen.parent, branch = { ...chosen.branch, length: chosen.branch.length / 2 };
    release(chosen);
    adopt(root, chosen);
    chosen.branch = { ...branch };
    while (node) {
      const above = node.parent;
      if (above) release(node);
      [node.branch, branch] = [branch, node.branch];
      adopt(below, node);
      [below, node] = [node, above];
    }
    if (below.children.length === 1) {  // the old root only halved a branch
      const [child] = below.children;
      release(below);
      adopt(below.parent, child);
      child.branch = { ...below.branch, ...child.branch, length: child.branch.length + below.branch.length,
                       support: child.branch.support ?? below.branch.support };
    }
    return root;
  }

  // A label takes the first baseline that is free, or the least move to the left that frees one.
  function freePlace(taken, start, baselines, width, size) {
    const [one, other] = baselines.map((y) => {
      const level = taken.filter((label) => Math.abs(label.y - y) < 0.8 * size).sort((a, b) => b.x - a.x);
      return { x: level.reduce((x, label) => label.left - 3 < x && x < label.x + width + 3 ? label.left - 3 : x, start), y };
    });
    const place = other.x > one.x ? other : one;
    taken.push({ ...place, left: place.x - width });
    return place;
  }

  class Explorer {
    constructor(box) {
      this.data = JSON.parse(box.querySelector("script").textContent);
      [this.view, this.status, this.input, this.key, this.details] = [".view", ".status", "input", ".key", ".details"].map((query) => box.querySelector(query));
      this.buttons = Object.fromEntries([...box.querySelectorAll("button")].map((button) => [button.dataset.do, button]));
      for (const [action, button] of Object.entries(this.buttons)) button.onclick = () => this[action]();
      this.buttons.reroot.hidden = this.isDated = "axis" in this.data;
      this.input.oninput = () => this.find(0);
      this.input.onkeydown = (event) => event.key === "Enter" && this.find(this.turn + 1);
      const nodeAt = (event) => this.shown[event.target.closest("[data-node]")?.dataset.node];
      this.view.onclick = (event) => this.choose(nodeAt(event));
      this.view.onmouseover = (event) => this.describe(nodeAt(event) ?? this.chosen);
      this.view.addEventListener("wheel", (event) => {
        if (!event.ctrlKey) return;
        event.preventDefault();
        this.zoomTo(this.zoom * (event.deltaY < 0 ? 1.15 : 1 / 1.15));
      });
      box.querySelector(".tools").hidden = false;
      if (this.key) this.key.hidden = false;
      addEventListener("resize", () => this.draw());
      this.reset();
    }

    reset() {
      Object.assign(this, { root: build(this.data.nodes), zoom: 1, found: [], turn: 0, chosen: undefined, isRerooted: false });
      this.input.value = "";
      this.draw();
    }

    zoomIn() { this.zoomTo(this.zoom * ZOOM); }
    zoomOut() { this.zoomTo(this.zoom / ZOOM); }
    fitting() { return Math.min((this.tallest() - (this.isDated ? 8 : 4) * ROW) / (ROW * this.rows), 1); }
    tallest() { return parseFloat(getComputedStyle(this.view).maxHeight) || innerHeight; }
    fit() { this.zoomTo(this.fitting()); }

    zoomTo(zoom) {
      const view = this.view, middle = (view.scrollTop + view.clientHeight / 2) / view.scrollHeight;
      this.zoom = Math.min(Math.max(zoom, Math.min(this.fitting(), 0.3)), MOST_ZOOM);
      this.draw();
      view.scrollTop = middle * view.scrollHeight - view.clientHeight / 2;
    }

    collapse() {
      this.chosen.isCollapsed = !this.chosen.isCollapsed;
      this.draw();
    }

    reroot() {
      this.root = rerooted(this.chosen);
      this.isRerooted = true;
      this.draw();
      this.reveal(this.chosen);
    }

    find(turn) {
      const key = searchKey(this.input.value.trim());
      this.found = key ? preorder(this.root).filter((node) => searchKey(node.name ?? "").includes(key)) : [];
      for (let node of this.found) while ((node = node.parent)) node.isCollapsed = false;
      this.turn = turn % (this.found.length || 1);
      this.chosen = this.found[this.turn];
      if (this.chosen) this.zoom = Math.max(this.zoom, 0.7);
      this.draw();
      if (this.chosen) this.reveal(this.chosen);
      if (key) this.status.textContent = this.chosen ? `${this.turn + 1} of ${this.found.length}: ${this.chosen.name}` : "No taxon matches.";
    }

    reveal(node) {
      this.view.scrollTo(node.x + 200 - this.view.clientWidth, node.y - this.view.clientHeight / 2);
    }

    choose(node) {
      this.chosen = node;
      this.mark?.remove();
      this.mark = node && add(this.view.firstChild, "circle", { cx: node.x, cy: node.y, r: 4, fill: CHOSEN, class: "aid", "pointer-events": "none" });
      this.buttons.collapse.disabled = !node?.children.length || !node.parent;
      this.buttons.collapse.textContent = node?.isCollapsed ? "Expand" : "Collapse";
      this.buttons.reroot.disabled = !node?.parent;
      this.describe(node);
      if (this.details) this.tabulate(node);
    }

    tabulate(node) {
      const { headings, otherwise } = this.data.details, table = document.createElement("table");
      if (this.isRerooted) return this.details.replaceChildren("The changes belong to the first root. Press Reset to see them.");
      if (!node?.rows) return this.details.replaceChildren(node ? otherwise : "Click a branch to see its changes.");
      [headings, ...node.rows].forEach((cells, i) => table.insertRow().append(...cells.map((textContent) => (
        Object.assign(document.createElement(i ? "td" : "th"), { textContent })))));
      this.details.replaceChildren(table);
    }

    summary(node) {
      const { support, length } = node.branch, facts = [node.name ?? `${node.tips} taxa`];
      if (support) facts.push(`${this.data.meaning}: ${support}`);
      if (this.data.toScale && node.parent) facts.push(`length: ${round(length)}`);
      const latest = this.data.latestDate, when = (age) => latest ? +(latest - age).toFixed(2) : round(age);
      if (this.isDated) facts.push(`${latest ? "date" : "age"}: ${when(Math.abs(node.age) < 1e-5 * this.data.rootAge ? 0 : node.age)}`);
      if (node.interval?.[0] < node.interval?.[1]) facts.push(`95%: ${node.interval.map(when).sort((a, b) => a - b).join(" to ")}`);
      if (node.branch.fact) facts.push(node.branch.fact);
      return facts.join(" \u00b7 ");
    }

    describe(node) {
      this.status.textContent = node ? this.summary(node) : "Point at a branch to read it. Click one to act on it.";
    }

    // Gives each node a depth and a row. Returns the greatest depth.
    place() {
      const all = preorder(this.root), upwards = [...all].reverse(), { toScale, rootAge = 0 } = this.data;
      for (const node of upwards) {
        node.tips = node.children.reduce((sum, child) => sum + child.tips, 0) || 1;
        node.reach = greatest(node.children.map((child) => child.reach + (toScale ? child.branch.length : 1)));
      }
      this.oldest = this.data.axis?.old ?? 0;
      for (const node of all) {
        const start = node.parent?.depth ?? this.oldest - rootAge;
        node.depth = toScale ? start + node.branch.length : this.root.reach - node.reach;
        node.age = this.oldest - node.depth;
      }
      this.shown = preorder(this.root, (node) => !node.isCollapsed);
      this.rows = 0;
      for (const node of this.shown) node.row = node.isCollapsed || !node.children.length ? this.rows++ : undefined;
      for (const node of [...this.shown].reverse()) node.row ??= (node.children[0].row + node.children.at(-1).row) / 2;
      return this.root.depth + this.root.reach;
    }

    labelOf(node) {
      return node.isCollapsed ? `${preorder(node).find((tip) => tip.name).name} and ${node.tips - 1} more` : node.name;
    }

    // The depth at which a tip's name starts.
    endOf(node) {
      const ages = [node.interval, node.range].filter((span) => span && !node.isCollapsed).map(([young]) => this.oldest - young);
      return Math.max(node.depth + (node.isCollapsed ? node.reach : 0), ...ages);
    }

    // Returns the left margin and the scale at which the longest name just fits the view.
    fitWidth(font) {
      const tips = this.shown.filter((node) => this.labelOf(node)).map((node) => [this.endOf(node), widthOf(this.labelOf(node), font)]);
      const labels = this.shown.filter((node) => node.children.length && node.parent).map((node) => [node.depth, widthOf(node.branch.support, SMALL * font)]);
      const width = this.view.offsetWidth - 20;  // which leaves room for a scroll bar
      let left = MARGIN + 12 * this.isDated, scale;
      for (let pass = 0; pass < 4; pass++) {
        if (pass) left = Math.max(left, greatest(labels.map(([depth, own]) => MARGIN + 3 + own - scale * depth)));
        scale = 1 / greatest(tips.map(([depth, own]) => depth / Math.max(width - left - own - 5 - MARGIN, width / 5)));
      }
      return [left, scale * Math.max(this.zoom, 1)];
    }

    draw() {
      const deepest = this.place(), row = ROW * Math.min(this.zoom, 1.5), font = Math.min(FONT, 0.8 * row);
      const [left, scale] = this.fitWidth(font), isLong = this.isDated && this.rows > 40;
      const top = MARGIN + ROW * (!!this.data.title + isLong) + row / 2, bottom = top + row * (this.rows - 0.5) + 3;
      const xOf = (depth) => +(left + scale * depth).toFixed(1), atAge = (age) => xOf(this.oldest - age);
      const svg = add(null, "svg", { "font-family": FAMILY, "font-size": font, fill: INK, "stroke-linecap": "square" }), found = new Set(this.found);
      add(svg, "rect", { width: "100%", height: "100%", fill: "white" });
      add(svg, "text", { x: left, y: MARGIN + FONT, "font-weight": "bold", "font-size": FONT }, this.data.title);
      const end = this.isDated ? this.drawAxis(svg, atAge, top - row / 2, bottom, isLong) : this.drawScale(svg, deepest, xOf, bottom);
      const thickness = Math.min(1.3, 0.3 + row / 6) * (this.shown.some((node) => node.branch.colour) ? 1.4 : 1);
      const taken = [], labels = add(null, "g", {});  // which go over the branches
      let right = xOf(deepest);
      this.shown.forEach((node, i) => {
        const x = node.x = xOf(node.depth), y = node.y = +(top + row * node.row).toFixed(2), { parent, branch } = node;
        const group = add(svg, "g", { "data-node": i }), reach = xOf(this.endOf(node));
        add(group, "title", {}, this.summary(node));
        if (node.interval?.[0] < node.interval?.[1]) {
          const [near, far] = node.interval.map(atAge);
          add(group, "path", { d: `M${far} ${y}H${near}`, stroke: CHOSEN, "stroke-opacity": 0.3, "stroke-width": 0.36 * row, "stroke-linecap": "butt" });
        }
        if (node.range) {
          const [near, far] = node.range.map(atAge), half = row / 4;
          add(group, "path", { d: `M${far} ${y - half}v${2 * half}m0 ${-half}H${near}m0 ${-half}v${2 * half}`, stroke: RANGE });
        }
        const d = parent ? `M${parent.x} ${parent.y}V${y}H${x}` : `M${x - 4} ${y}H${x}`;
        add(group, "path", { d, fill: "none", stroke: branch.colour ?? INK, "stroke-width": thickness });
        add(group, "path", { d: `M${Math.min(parent?.x ?? x, x - 6)} ${y}H${x}`, stroke: "transparent", "stroke-width": 0.7 * row, "stroke-linecap": "butt", class: "reach aid" });
        if (node.isAncestor) {
          const r = 0.27 * row;
          add(group, "path", { d: `M${x - r} ${y}l${r} ${-r}l${r} ${r}l${-r} ${r}z`, fill: ANCESTOR, stroke: INK, "stroke-width": 0.6 });
        }
        if (node.isCollapsed) add(group, "path", { d: `M${x} ${y}L${reach} ${y - 0.4 * row}v${0.8 * row}z`, fill: "#bbb", stroke: INK, "stroke-width": 0.5 });
        if (font < 4) return;  // too small to read
        if (branch.support && node.children.length && parent) {
          const size = SMALL * font, clear = (this.isDated ? 0.22 : 0.15) * row, sides = [y - clear, y + clear + 0.72 * size];
          const place = freePlace(taken, x - 2.5, y > parent.y ? sides.reverse() : sides, widthOf(branch.support, size), size);
          add(add(labels, "g", { "data-node": i }), "text", { ...place, "text-anchor": "end", "font-size": size, ...HALO }, branch.support);
        }
        const label = this.labelOf(node);
        if (!label) return;
        const style = found.has(node) ? { fill: FOUND, "font-weight": "bold", class: "found" } : {};
        add(group, "text", { x: reach + 5, y: y + font / 3, "font-style": "italic", ...style }, label);
        right = Math.max(right, reach + 5 + widthOf(label, font));
      });
      svg.append(labels);
      const width = Math.ceil(right + MARGIN), height = Math.ceil(end);
      for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) svg.setAttribute(name, value);
      this.view.replaceChildren(svg);
      this.choose(this.shown.includes(this.chosen) ? this.chosen : undefined);
    }

    // These two return where the figure ends.
    drawScale(svg, deepest, xOf, bottom) {
      if (!this.data.toScale) return bottom + MARGIN;
      const bar = 10 ** Math.floor(Math.log10(deepest / 3 / Math.max(this.zoom, 1)));
      add(svg, "path", { d: `M${xOf(0)} ${bottom + 10}H${xOf(bar)}`, stroke: INK, "stroke-width": 1.3 });
      add(svg, "text", { x: xOf(bar) + 6, y: bottom + 14, "font-size": 0.92 * FONT }, `${round(bar)} ${this.data.unit}`);
      return bottom + MARGIN + 14;
    }

    drawAxis(svg, atAge, top, bottom, isLong) {
      const { title, young, old, ticks, bands } = this.data.axis, style = { "font-size": 0.92 * FONT, "text-anchor": "middle" };
      const spanning = (band, y, height) => ({ x: atAge(band.old), y, width: atAge(band.young) - atAge(band.old), height });
      bands.filter((band) => !band.row).reverse().forEach((band, i) => i % 2 || add(svg, "rect", { ...spanning(band, top, bottom - top), fill: STRIPE }));
      for (const band of bands) {
        const place = spanning(band, bottom + BAND * band.row, BAND), name = band.names.find((own) => widthOf(own, 0.92 * FONT) < place.width - 3);
        add(svg, "rect", { ...place, fill: band.colour, stroke: GREY, "stroke-width": 0.6 });
        add(svg, "text", { x: place.x + place.width / 2, y: place.y + BAND - 4.5, fill: band.ink, ...style }, name ?? "");
      }
      const y = bottom + BAND * new Set(bands.map((band) => band.row)).size;
      add(svg, "path", { d: `M${atAge(old)} ${y}H${atAge(young)}`, stroke: GREY, "stroke-width": 0.8 });
      for (const [age, text] of ticks) {
        const x = atAge(age);
        if (!bands.length) add(svg, "path", { d: `M${x} ${top}V${bottom}`, stroke: "#E2E2E2", "stroke-width": 0.8 });
        add(svg, "path", { d: `M${x} ${y}v4`, stroke: GREY, "stroke-width": 0.8 });
        for (const height of isLong ? [y + 16, top - 4] : [y + 16]) add(svg, "text", { x, y: height, ...style }, text);
      }
      add(svg, "text", { x: (atAge(old) + atAge(young)) / 2, y: y + 32, ...style, "font-size": FONT }, title);
      return y + 38;
    }

    save() {
      const svg = this.view.firstChild.cloneNode(true), link = document.createElement("a");
      svg.querySelectorAll(".aid").forEach((aid) => aid.remove());
      if (this.key) {
        const key = this.key.querySelector("svg").cloneNode(true), y = svg.height.baseVal.value;
        const width = Math.max(svg.width.baseVal.value, key.width.baseVal.value), height = y + key.height.baseVal.value;
        add(svg, "g", { transform: `translate(0 ${y})` }).append(key);
        for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) svg.setAttribute(name, value);
      }
      link.href = URL.createObjectURL(new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" }));
      link.download = "tree.svg";
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), 60000);
    }
  }

  for (const box of document.querySelectorAll(".explorer")) new Explorer(box);
})();
