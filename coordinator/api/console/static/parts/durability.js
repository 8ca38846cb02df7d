// Durability curves: the chance of losing data in a year, against how often disks fail.

import { post } from "../api/admin.js";
import { h, redraw, submitted } from "../ui/dom.js";
import { probability, size, superscript } from "../ui/format.js";
import { Remote } from "../ui/remote.js";
import { button, card, field, table, when } from "../ui/widgets.js";

const HEIGHT = 300;
const MARGIN = { left: 46, right: 18, top: 12, bottom: 44 };
const RATES = [0.0025, 0.005, 0.01, 0.02, 0.04, 0.08, 0.16];
const COLOURS = 6;
const DASHES = ["none", "8 5", "1 5", "12 4 1 4", "4 4", "16 5", "8 4 1 4 1 4"];

addEventListener("resize", redraw);

/** Each series has its own dashes, so that colour is never the only way to tell them apart. */
const stroke = (index) => ({
  class: `series series-${index % COLOURS}`,
  "stroke-dasharray": DASHES[index % DASHES.length],
});

function chart({ forecasts, scenario }) {
  const width = innerWidth < 600 ? 340 : 560;
  const exponents = forecasts.flatMap(({ curve }) => curve.map(([, chance]) => Math.log10(chance)));
  const top = Math.ceil(Math.max(...exponents));
  const step = Math.max(1, Math.ceil((top - Math.min(...exponents)) / 6));
  const ticks = Array.from(
    { length: Math.max(1, Math.ceil((top - Math.min(...exponents)) / step)) + 1 },
    (_, i) => top - i * step,
  );
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, HEIGHT - MARGIN.bottom];
  const x = (rate) =>
    left + ((right - left) * Math.log(rate / RATES[0])) / Math.log(RATES.at(-1) / RATES[0]);
  const y = (exponent) =>
    MARGIN.top + ((bottom - MARGIN.top) * (top - exponent)) / (top - ticks.at(-1));
  const assumed = x(scenario.annual_failure_rate);
  return h(
    "svg.chart",
    {
      viewBox: `0 0 ${width} ${HEIGHT}`,
      role: "img",
      "aria-label": "Chance of a loss in a year, by disk failure rate. The table has the figures.",
    },
    ticks.map((tick) => [
      h("line.grid", { x1: left, x2: right, y1: y(tick), y2: y(tick) }),
      h(
        "text",
        { x: left - 8, y: y(tick) + 4, "text-anchor": "end" },
        tick ? `10${superscript(tick)}` : "1",
      ),
    ]),
    RATES.map((rate) =>
      h("text", { x: x(rate), y: bottom + 18, "text-anchor": "middle" }, `${100 * rate}%`),
    ),
    h(
      "text",
      { x: (left + right) / 2, y: HEIGHT - 4, "text-anchor": "middle" },
      "Share of disks that fail in a year",
    ),
    assumed >= left &&
      assumed <= right &&
      h("line.assumed", { x1: assumed, x2: assumed, y1: MARGIN.top, y2: bottom }),
    forecasts.map(({ curve }, i) =>
      h("polyline", {
        ...stroke(i),
        points: curve.map(([rate, chance]) => `${x(rate)},${y(Math.log10(chance))}`).join(" "),
      }),
    ),
  );
}

const swatch = (index) =>
  h(
    "svg.swatch",
    { viewBox: "0 0 32 8", "aria-hidden": true },
    h("line", { ...stroke(index), x1: 1, x2: 31, y1: 4, y2: 4 }),
  );

const comparison = (durability) => [
  h(
    ".columns",
    h("div", h("p.muted", "Chance of any loss in a year. Lower is better."), chart(durability)),
    h(
      "div",
      table(
        [
          ["Scheme", "name"],
          ["Space", "numeric"],
          ["Usable", "wide numeric"],
          ["Loss a year", "numeric"],
        ],
        durability.forecasts.map((forecast, i) => [
          forecast.scheme,
          h("span.entry.plain", swatch(i), forecast.scheme),
          `${forecast.overhead.toFixed(2)}×`,
          size(forecast.usable_bytes),
          probability(forecast.annual_loss_probability),
        ]),
      ),
    ),
  ),
  h(
    "details",
    h("summary", "What the model assumes"),
    h(
      "ul.steps.muted",
      durability.assumptions.map((text) => h("li", text)),
    ),
  ),
];

export function durabilityPanel() {
  let given = {};
  let scenario;
  const forecast = new Remote(async () => {
    let answer = await post("simulate/durability", given);
    const [k, m] = answer.scenario.profiles[0].split("+").map(Number);
    // A cluster with one profile is compared with the next safer one that fits the same disks.
    if (!given.profiles && answer.scenario.profiles.length === 1 && k > 1) {
      answer = await post("simulate/durability", { profiles: [`${k}+${m}`, `${k - 1}+${m + 1}`] });
    }
    scenario = answer.scenario;
    return answer;
  });
  forecast.load();

  function compare({ profiles, disks, terabytes, percent }) {
    given = {
      profiles: profiles.split(/[\s,]+/).filter(Boolean),
      // Left as it was, the coordinator raises it to what the widest profile needs.
      disks: Number(disks) === scenario.disks && !given.disks ? undefined : Number(disks),
      disk_bytes: Math.round(terabytes * 1e12),
      annual_failure_rate: percent / 100,
    };
    forecast.load();
  }

  const amount = (name, value, step = "any") =>
    h("input", {
      key: value,
      type: "number",
      name,
      value: Number(value.toPrecision(step === "any" ? 3 : 10)),
      min: 0,
      step,
      required: true,
    });
  const form = () =>
    h(
      "form.fields.inline",
      { onsubmit: submitted(compare) },
      field(
        "Profiles",
        h("input", {
          name: "profiles",
          value: scenario.profiles.join(", "),
          required: true,
          placeholder: "4+2, 8+3",
        }),
      ),
      field("Disks", amount("disks", scenario.disks, 1)),
      field("TB per disk", amount("terabytes", scenario.disk_bytes / 1e12)),
      field("% failing a year", amount("percent", 100 * scenario.annual_failure_rate)),
      button("Compare", null),
    );

  return {
    render: () =>
      card(
        "Durability",
        "A model, not a measurement",
        h("div", scenario && form()),
        when(forecast, comparison),
      ),
  };
}
