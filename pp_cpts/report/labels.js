// Places a map's labels so that none covers another. Each in turn takes the free place nearest to its point, and gets
// a leader line to it. All lengths are in pixels.
const LABEL_PADDING = 2;
const LABEL_STEP = 10; // between the rings of places that are tried
const LABEL_DIRECTIONS = [2, 14, 6, 10, 4, 12, 0, 8, 1, 15, 7, 9, 3, 13, 5, 11].map((step) => (step * Math.PI) / 8);
const ruler = document.createElement("canvas").getContext("2d");

function overlap(first, second) {
  return first.left < second.left + second.width + 1 && second.left < first.left + first.width + 1
    && first.top < second.top + second.height + 1 && second.top < first.top + first.height + 1;
}

// Returns a box of the given size near a label's point, within the frame and clear of all taken boxes, or else null.
function freeBox(label, size, frame, taken) {
  for (let gap = label.radius + 4; gap < Math.max(frame.width, frame.height); gap += LABEL_STEP) {
    for (const angle of LABEL_DIRECTIONS) {
      const box = {
        ...size,
        left: label.x + Math.cos(angle) * (gap + size.width / 2) - size.width / 2,
        top: label.y - Math.sin(angle) * (gap + size.height / 2) - size.height / 2,
      };
      const isInside = box.left >= 0 && box.top >= 0
        && box.left + box.width <= frame.width && box.top + box.height <= frame.height;
      if (isInside && !taken.some((other) => overlap(box, other))) return box;
    }
  }
  return null;
}

function svgElement(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => element.setAttribute(name, value));
  return element;
}

function leaderLine(label, box) {
  const x2 = Math.min(Math.max(label.x, box.left), box.left + box.width);
  const y2 = Math.min(Math.max(label.y, box.top), box.top + box.height);
  const share = Math.min(1, (0.6 * label.radius) / Math.hypot(x2 - label.x, y2 - label.y));
  const x1 = label.x + share * (x2 - label.x);
  const y1 = label.y + share * (y2 - label.y);
  return svgElement("line", { x1, y1, x2, y2, stroke: label.colour, "stroke-width": 0.8 });
}

function labelElement(label, box, lineHeight) {
  const group = svgElement("g", { class: "label", transform: `translate(${box.left} ${box.top})` });
  group.append(svgElement("rect", { width: box.width, height: box.height, rx: 2, fill: "white", opacity: 0.88 }));
  label.lines.forEach((line, row) => {
    const text = svgElement("text", { x: LABEL_PADDING, y: LABEL_PADDING + (row + 0.78) * lineHeight, fill: label.colour });
    text.textContent = line;
    group.append(text);
  });
  return group;
}

// Draws the labels whose points lie within the frame, and returns how many of them found no room.
function drawLabels(svg, labels, frame, fontSize) {
  ruler.font = `${fontSize}px system-ui, sans-serif`;
  svg.style.font = ruler.font;
  svg.setAttribute("width", frame.width);
  svg.setAttribute("height", frame.height);
  svg.replaceChildren();
  const lineHeight = 1.2 * fontSize;
  const visible = labels.filter(({ x, y }) => x >= 0 && x <= frame.width && y >= 0 && y <= frame.height);
  const taken = visible.map(({ x, y, radius }) => (
    { left: x - radius, top: y - radius, width: 2 * radius, height: 2 * radius }
  ));
  let nWithoutRoom = 0;
  for (const label of visible) {
    const width = Math.max(...label.lines.map((line) => ruler.measureText(line).width)) + 2 * LABEL_PADDING;
    const height = label.lines.length * lineHeight + 2 * LABEL_PADDING;
    const box = freeBox(label, { width, height }, frame, taken);
    if (box === null) {
      nWithoutRoom += 1;
      continue;
    }
    taken.push(box);
    svg.prepend(leaderLine(label, box)); // beneath all labels
    svg.append(labelElement(label, box, lineHeight));
  }
  return nWithoutRoom;
}
