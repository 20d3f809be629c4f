// Cells down, time across, and in colour how far each cell's voltage lies from the median cell's.
import { known } from "./panels.js";
import { colour } from "./theme.js";

const LEAST_SCALE_MV = 10;
const SCALE_QUANTILE = 0.99; // so that the knee at full charge does not wash out the rest
const ROW_PX = 9;

function deviationsMv(cells) {
  const medians = cells[0].map((_, i) => {
    const column = cells.map((cell) => cell[i]).filter((v) => v !== null).sort((a, b) => a - b);
    return column[column.length >> 1];
  });
  return cells.map((cell) => cell.map((v, i) => (v === null ? null : 1000 * (v - medians[i]))));
}

function scaleMv(rows) {
  const sizes = Float32Array.from(rows.flat().filter((mv) => mv !== null), Math.abs).sort();
  return Math.ceil(Math.max(LEAST_SCALE_MV, sizes[Math.floor(sizes.length * SCALE_QUANTILE)]));
}

function paint(plot, above, below) {
  const { ctx, bbox } = plot;
  const [times, ...rows] = plot.data;
  const scale = scaleMv(rows);
  const xs = times.map((time) => plot.valToPos(time, "x", true));
  const isGap = (i) => rows.every((row) => row[i] == null);
  ctx.save();
  ctx.clip(new Path2D(`M${bbox.left} ${bbox.top}h${bbox.width}v${bbox.height}h${-bbox.width}z`));
  xs.forEach((x, i) => {
    // A column reaches half-way to its neighbours, but not into a gap.
    const left = Math.round(isGap(i - 1) ? x - 1 : (xs[i - 1] + x) / 2);
    const right = Math.round(isGap(i + 1) ? x + 1 : (xs[i + 1] + x) / 2);
    rows.forEach((row, cell) => {
      if (!row[i]) return;
      const [top, bottom] = [cell, cell + 1].map((edge) => Math.round(bbox.top + (edge * bbox.height) / rows.length));
      ctx.globalAlpha = Math.min(1, Math.abs(row[i]) / scale);
      ctx.fillStyle = row[i] > 0 ? above : below;
      ctx.fillRect(left, top, right - left, bottom - top);
    });
  });
  ctx.restore();
  const [aboveLabel, belowLabel] = plot.root.querySelectorAll(".key .u-label");
  aboveLabel.textContent = `${scale} mV or more above`;
  belowLabel.textContent = `${scale} mV or more below`;
}

function pointedCell(plot, _value, _index, at) {
  const cell = Math.round(plot.posToVal(plot.cursor.top, "y"));
  const mv = at !== null && plot.over.matches(":hover") && cell > 0 ? plot.data[cell]?.[at] : null;
  return mv == null ? "" : `Cell ${cell}: ${mv > 0 ? "+" : ""}${mv.toFixed(0)} mV`;
}

export function heatMap(cells) {
  if (cells.length < 2 || !cells.some(known)) return null;
  return {
    shape: cells.length,
    columns: deviationsMv(cells),
    options() {
      const [above, below] = [colour("second"), colour("accent")];
      // The series draw nothing themselves; the first two lend their place in the legend to the colour key.
      const keys = [
        { class: "key", stroke: above, value: () => "" },
        { class: "key", stroke: below, value: pointedCell },
      ];
      return {
        series: cells.map((_, i) => ({ paths: () => null, points: { show: false }, class: "helper", ...keys[i] })),
        height: 40 + Math.min(Math.max(cells.length * ROW_PX, 70), 320),
        range: () => [0.5, cells.length + 0.5],
        dir: -1,
        yAxis: {
          grid: { show: false },
          splits: () => cells.map((_, i) => i + 1).filter((n) => (n - 1) % Math.ceil(cells.length / 8) === 0),
        },
        draw: (plot) => paint(plot, above, below),
      };
    },
  };
}
