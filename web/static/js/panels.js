// What each chart shows. A panel turns the API's answer into lines and shaded bands.
const SIGMAS = 2;
const COMPARED = ["ok", "text", "critical", "warning"];
const OF_PACKS = ["accent", "second", "ok", "third", "critical", "amber"];
const DASHES = [undefined, [6, 4], [2, 3]];
export const known = (values) => values.some((value) => value !== null);
const clamp = (percent) => Math.min(100, Math.max(0, percent));
const combine = (left, right, how) => left.map((value, i) => (value === null ? null : how(value, right[i])));
const extremes = (channel, colour) => ({ low: channel.low, high: channel.high, colour });

function pair(lowest, highest, labels) {
  const same = lowest.mean.every((value, i) => value === highest.mean[i]);
  const lines = [
    { label: labels[0], values: highest.high, colour: "second" },
    { label: labels[1], values: lowest.low, colour: "accent" },
  ];
  return {
    lines: same ? [{ label: "Mean", values: highest.mean, colour: "accent" }] : lines,
    band: { low: lowest.low, high: highest.high, colour: "edge" },
  };
}

// A line for each pack of a bank or site, and a heavier one for all of them together.
function together(packs, channel, whole) {
  const lines = packs.map((pack, i) => ({
    label: pack.name,
    values: pack[channel],
    colour: OF_PACKS[i % OF_PACKS.length],
    dash: DASHES[Math.floor(i / OF_PACKS.length) % DASHES.length],
  }));
  return whole?.values && packs.length > 1 ? [{ ...whole, colour: "text", width: 2 }, ...lines] : lines;
}

const SOC = { title: "State of charge", unit: "%", decimals: 1, height: 200, limits: [0, 100] };

function errorBand(low, high, sigmas, colour) {
  return {
    low: combine(low, sigmas, (soc, sigma) => clamp(soc - SIGMAS * sigma)),
    high: combine(high, sigmas, (soc, sigma) => clamp(soc + SIGMAS * sigma)),
    colour,
  };
}

export const PANELS = {
  soc: ({ channels: { soc_pct, soc_sigma_pct, cc_soc_pct, bms_soc_pct, current_a }, compared }) => ({
    ...SOC,
    lines: [
      { label: "Packwatch, with its margin", values: soc_pct.mean, colour: "accent", width: 2 },
      { label: "Counted", values: known(current_a.mean) ? cc_soc_pct.mean : [], colour: "third", dash: [6, 4] },
      { label: "BMS", values: bms_soc_pct.mean, colour: "second", dash: [2, 3] },
      ...Object.entries(compared).map(([label, values], i) => ({
        label,
        values,
        colour: COMPARED[i % COMPARED.length],
        dash: i < COMPARED.length ? undefined : [9, 3],
      })),
    ],
    band: errorBand(soc_pct.low, soc_pct.high, soc_sigma_pct.mean, "accent"),
  }),

  current: ({ channels: { current_a } }) => ({
    title: "Current",
    unit: "A",
    decimals: 2,
    lines: [{ label: "Positive when charging", values: current_a.mean, colour: "accent" }],
    band: extremes(current_a, "accent"),
  }),

  cells: ({ channels: { cell_min_v, cell_max_v, pack_v } }) =>
    known(cell_min_v.mean)
      ? { title: "Cell voltages", unit: "V", decimals: 3, ...pair(cell_min_v, cell_max_v, ["Highest", "Lowest"]) }
      : {
          title: "Pack voltage",
          unit: "V",
          decimals: 2,
          lines: [{ label: "Mean", values: pack_v.mean, colour: "accent" }],
          band: extremes(pack_v, "accent"),
        },

  heatmap: ({ cells_v }) => ({ title: "Each cell against the median cell", cells: cells_v }),

  temperature: ({ channels: { coldest_c, hottest_c } }) => ({
    title: "Temperature",
    unit: "°C",
    decimals: 1,
    ...pair(coldest_c, hottest_c, ["Hottest", "Coldest"]),
  }),

  bankSoc: ({ packs, total: { soc_pct, soc_sigma_pct } }) => ({
    ...SOC,
    lines: together(packs, "soc_pct", { label: "Bank, with its margin", values: soc_pct }),
    band: errorBand(soc_pct, soc_pct, soc_sigma_pct, "edge"),
  }),

  packSocs: ({ packs }) => ({ ...SOC, lines: together(packs, "soc_pct") }),

  packCurrents: ({ packs, total }) => ({
    title: "Current",
    unit: "A",
    decimals: 2,
    height: 200,
    lines: together(packs, "current_a", { label: "Sum", values: total.current_a }),
  }),

  packVoltages: ({ packs }) => ({ title: "Voltage", unit: "V", decimals: 2, lines: together(packs, "pack_v") }),

  packPowers: ({ packs, total }) => ({
    title: "Power",
    unit: "W",
    decimals: 0,
    height: 200,
    lines: together(packs, "power_w", { label: "Total", values: total?.power_w }),
  }),
};
