"use strict";
// Makes each tree explorable. Users' text only ever becomes text nodes.
(() => {
  const ROW = 18, FONT = 12, MARGIN = 14, ZOOM = 1.5, MOST_ZOOM = 30, FOUND = "#D55E00", CHOSEN = "#0072B2";
  const NOT_XML = /[^\t\n\r\u{20}-\u{d7ff}\u{e000}-\u{fffd}\u{10000}-\u{10ffff}]/gu;
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `italic ${FONT}px sans-serif`;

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
    const nodes = rows.map(({ name, interval, length, support, colour }) => (
      { name, interval, branch: { length, support, colour }, children: [] }));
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

  class Explorer {
    constructor(box) {
      this.data = JSON.parse(box.querySelector("script").textContent);
      [this.view, this.status, this.input] = [".view", ".status", "input"].map((query) => box.querySelector(query));
      this.buttons = Object.fromEntries([...box.querySelectorAll("button")].map((button) => [button.dataset.do, button]));
      for (const [action, button] of Object.entries(this.buttons)) button.onclick = () => this[action]();
      this.buttons.reroot.hidden = this.isDated = this.data.rootAge !== null;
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
      this.reset();
    }

    reset() {
      Object.assign(this, { root: build(this.data.nodes), zoom: 1, found: [], turn: 0, chosen: undefined });
      this.input.value = "";
      this.draw();
    }

    zoomIn() { this.zoomTo(this.zoom * ZOOM); }
    zoomOut() { this.zoomTo(this.zoom / ZOOM); }
    fitting() { return Math.min((0.85 * innerHeight - 5 * ROW) / (ROW * this.rows), 1); }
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
    }

    summary(node) {
      const { support, length } = node.branch, facts = [node.name ?? `${node.tips} taxa`];
      if (support) facts.push(`${this.data.meaning}: ${support}`);
      if (this.data.toScale && node.parent) facts.push(`length: ${round(length)}`);
      if (this.isDated) facts.push(`age: ${round(Math.abs(node.age) < 1e-5 * this.data.rootAge ? 0 : node.age)}`);
      if (node.interval?.[0] < node.interval?.[1]) facts.push(`95%: ${node.interval.map(round).join(" to ")}`);
      return facts.join(" \u00b7 ");
    }

    describe(node) {
      this.status.textContent = node ? this.summary(node) : "Point at a branch to read it. Click one to act on it.";
    }

    // Gives each node a depth and a row. Returns the greatest depth.
    place() {
      const all = preorder(this.root), upwards = [...all].reverse(), { toScale, rootAge } = this.data;
      for (const node of upwards) {
        node.tips = node.children.reduce((sum, child) => sum + child.tips, 0) || 1;
        node.reach = greatest(node.children.map((child) => child.reach + (toScale ? child.branch.length : 1)));
      }
      this.oldest = this.isDated ? greatest([rootAge, ...all.map((node) => node.interval?.[1] ?? 0)]) : 0;
      for (const node of all) {
        const start = node.parent?.depth ?? this.oldest - rootAge;
        node.depth = toScale ? start + node.branch.length : this.root.reach - node.reach;
        node.age = this.oldest - node.depth;
      }
      this.shown = preorder(this.root, (node) => !node.isCollapsed);
      this.rows = 0;
      for (const node of this.shown) node.row = node.isCollapsed || !node.children.length ? this.rows++ : undefined;
      for (const node of [...this.shown].reverse()) node.row ??= (node.children[0].row + node.children.at(-1).row) / 2;
      return Math.max(this.oldest, this.root.depth + this.root.reach);
    }

    draw() {
      const deepest = this.place(), row = ROW * Math.min(this.zoom, 1.5), font = Math.min(FONT, 0.9 * row);
      const scale = this.data.width * Math.max(this.zoom, 1) / deepest, top = MARGIN + ROW * (1 + !!this.data.title);
      const inner = this.shown.filter((node) => node.children.length && node.parent);
      const left = MARGIN + greatest(inner.map((node) => 7 * (node.branch.support?.length ?? 0) - scale * node.depth));
      const xOf = (depth) => +(left + scale * depth).toFixed(1), bottom = top + row * this.rows;
      const svg = add(null, "svg", { "font-family": "sans-serif", "font-size": font, fill: "#222" }), found = new Set(this.found);
      add(svg, "rect", { width: "100%", height: "100%", fill: "white" });
      add(svg, "text", { x: left, y: top - 20, "font-weight": "bold", "font-size": FONT }, this.data.title);
      if (this.data.toScale) this.drawScale(svg, deepest, xOf, top, bottom);
      let right = xOf(deepest);
      this.shown.forEach((node, i) => {
        const x = node.x = xOf(node.depth), y = node.y = +(top + row * node.row).toFixed(2), { parent, branch } = node;
        const group = add(svg, "g", { "data-node": i });
        let end = x;
        add(group, "title", {}, this.summary(node));
        if (node.interval?.[0] < node.interval?.[1]) {
          const [near, far] = node.interval.map((age) => xOf(this.oldest - age));
          add(group, "path", { d: `M${far} ${y}H${near}`, stroke: CHOSEN, "stroke-opacity": 0.35, "stroke-width": 0.4 * row });
          end = Math.max(end, near);
        }
        const d = parent ? `M${parent.x} ${parent.y}V${y}H${x}` : `M${x - 4} ${y}H${x}`;
        add(group, "path", { d, fill: "none", stroke: branch.colour ?? "#333", "stroke-width": Math.min(1.6, 0.2 + row / 4) });
        add(group, "path", { d: `M${Math.min(parent?.x ?? x, x - 6)} ${y}H${x}`, stroke: "transparent", "stroke-width": 0.7 * row, class: "reach aid" });
        if (node.isCollapsed) {
          end = xOf(node.depth + node.reach);
          add(group, "path", { d: `M${x} ${y}L${end} ${y - 0.4 * row}v${0.8 * row}z`, fill: "#bbb", stroke: "#333", "stroke-width": 0.5 });
        }
        if (font < 4) return;  // too small to read
        if (branch.support && node.children.length && parent)
          add(group, "text", { x: x - 2, y: y - 3, "text-anchor": "end", "font-size": 0.92 * font }, branch.support);
        const label = node.isCollapsed ? `${preorder(node).find((tip) => tip.name).name} and ${node.tips - 1} more` : node.name;
        if (!label) return;
        const style = found.has(node) ? { fill: FOUND, "font-weight": "bold", class: "found" } : {};
        add(group, "text", { x: end + 8, y: y + font / 3, "font-style": "italic", ...style }, label);
        right = Math.max(right, end + 8 + 1.1 * ruler.measureText(label).width * font / FONT);
      });
      const width = Math.ceil(right + MARGIN), height = Math.ceil(bottom + ROW + 4);
      for (const [name, value] of Object.entries({ width, height, viewBox: `0 0 ${width} ${height}` })) svg.setAttribute(name, value);
      this.view.replaceChildren(svg);
      this.choose(this.shown.includes(this.chosen) ? this.chosen : undefined);
    }

    drawScale(svg, deepest, xOf, top, bottom) {
      const style = { "font-size": FONT, fill: "#555" };
      if (!this.isDated) {
        const bar = 10 ** Math.floor(Math.log10(deepest / 3 / Math.max(this.zoom, 1)));
        add(svg, "path", { d: `M${xOf(0)} ${bottom + 8}H${xOf(bar)}`, stroke: "#333", "stroke-width": 1.6 });
        add(svg, "text", { x: xOf(bar) + 6, y: bottom + 12, ...style }, `${round(bar)}`);
        return;
      }
      const unit = 10 ** Math.floor(Math.log10(this.oldest / 4));
      const step = unit * [1, 2, 5, 10].find((factor) => this.oldest / unit / factor <= 9);
      for (let age = 0; age <= this.oldest; age += step) {
        const x = xOf(this.oldest - age);
        add(svg, "path", { d: `M${x} ${top - 12}V${bottom - 4}`, stroke: "#ddd" });
        add(svg, "text", { x, y: bottom + 10, "text-anchor": "middle", ...style }, `${round(age)}`);
      }
    }

    save() {
      const svg = this.view.firstChild.cloneNode(true), link = document.createElement("a");
      svg.querySelectorAll(".aid").forEach((aid) => aid.remove());
      link.href = URL.createObjectURL(new Blob([new XMLSerializer().serializeToString(svg)], { type: "image/svg+xml" }));
      link.download = "tree.svg";
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), 60000);
    }
  }

  for (const box of document.querySelectorAll(".explorer")) new Explorer(box);
})();
