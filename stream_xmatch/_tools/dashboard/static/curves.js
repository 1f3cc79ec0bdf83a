// An object's light curve, and its offsets against time.

import { hideTip, html, idText, showTip, svg } from "./dom.js";
import { AB_ZERO, angle, count, dateOfMjd, fixed, flux, fluxUnit, plural, roundDown } from "./format.js";
import { isFocus } from "./plot.js";

const [LEFT, RIGHT, TOP, BOTTOM] = [58, 24, 10, 22];
const BANDS = new Map(
  Object.entries({ u: "#8f9bff", g: "#4fd8a5", r: "#ff6b6b", i: "#ffb340", z: "#e58cff", y: "#d9c7a0" }),
);
const OTHER_COLOURS = ["#58b7ff", "#e8e36b", "#62e0e8", "#ff7eb6", "#b4c97a", "#ff8266"];
const YEAR = 365.25;

const nameOf = (d) => JSON.stringify([d.survey, d.band ?? ""]);

// One series for each survey and band. The colour tells the band, and the shape the survey.
function seriesOf(points) {
  const surveys = [...new Set(points.map((d) => d.survey))].sort();
  const others = [...new Set(points.map((d) => d.band).filter((band) => !BANDS.has(band)))].sort();
  const order = (d) => (BANDS.has(d.band) ? [...BANDS.keys()].indexOf(d.band) : BANDS.size + others.indexOf(d.band));
  const firsts = [...new Map(points.map((d) => [nameOf(d), d])).values()];
  firsts.sort((a, b) => surveys.indexOf(a.survey) - surveys.indexOf(b.survey) || order(a) - order(b));
  return firsts.map((d) => ({
    name: nameOf(d),
    label: [surveys.length > 1 || d.band === null ? d.survey : null, d.band].filter(Boolean).join(" "),
    colour: BANDS.get(d.band) ?? OTHER_COLOURS[others.indexOf(d.band) % OTHER_COLOURS.length],
    square: surveys.indexOf(d.survey) % 2 === 1,
  }));
}

// From values to pixels, with round values to mark.
function scaleOf(values, from, to, least) {
  const [lowest, highest] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(0.05 * (highest - lowest), (least - highest + lowest) / 2);
  const [low, high] = [lowest - margin, highest + margin];
  const step = roundDown((2 * (high - low) * (from < to ? 80 : 32)) / Math.abs(to - from));
  const first = Math.ceil(low / step);
  const ticks = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
  const text = (value) => fixed(value, Math.min(12, Math.max(0, -Math.floor(Math.log10(step) + 1e-9))));
  return { at: (value) => from + ((value - low) * (to - from)) / (high - low), ticks, text, low, high };
}

// `points` have `y`, `error` and `tip` besides the detection `d`. `fit` gives a line's value at a time.
function chart({ id, label, points, series, page, width, height, fit, times, upsideDown }) {
  const x = scaleOf(times, LEFT, width - RIGHT, 0.01);
  const errors = points.map((p) => p.error).sort((a, b) => a - b);
  const usual = errors[errors.length >> 1];
  const ends = points.flatMap((p) => [p.y - Math.min(p.error, usual), p.y + Math.min(p.error, usual)]);
  const y = scaleOf(
    ends.map((end) => (upsideDown ? -end : end)),
    height - BOTTOM,
    TOP,
    1e-6 * (1 + Math.abs(ends[0])),
  );
  const yAt = (value) => Math.max(TOP, Math.min(height - BOTTOM, y.at(upsideDown ? -value : value)));
  const many = points.length > 150;
  const drawn = series.map(({ name, colour, square }) => {
    const own = points.filter((p) => nameOf(p.d) === name);
    const path = (piece) => own.map((p) => `M${x.at(p.d.mjd).toFixed(1)} ${piece(p)}`).join("");
    const dots = { "stroke-width": many ? 3.5 : 6, "stroke-linecap": square ? "square" : "round" };
    return svg(
      "g",
      { colour, "data-points": own.length },
      !(many && fit) && svg("path", { class: "bars", d: path((p) => `${yAt(p.y - p.error)}V${yAt(p.y + p.error)}`) }),
      svg("path", { class: "points", ...dots, d: path((p) => `${yAt(p.y).toFixed(1)}h0`) }),
    );
  });
  const grid = [
    y.ticks.map((tick) => [
      svg("path", { class: tick ? "grid" : "zero", d: `M${LEFT} ${y.at(tick)}H${width - RIGHT}` }),
      svg("text", { x: LEFT - 6, y: y.at(tick) + 4, "text-anchor": "end" }, y.text(upsideDown ? -tick : tick)),
    ]),
    x.ticks.map((tick) => [
      svg("path", { class: "grid", d: `M${x.at(tick)} ${TOP}V${height - BOTTOM}` }),
      svg("text", { x: x.at(tick), y: height - 7, "text-anchor": "middle" }, x.text(tick)),
    ]),
    svg("text", { x: 6, y: height - 7 }, "MJD"),
    svg("text", { transform: `translate(14 ${(height - BOTTOM) / 2}) rotate(-90)`, "text-anchor": "middle" }, label),
  ];
  const line = fit && [x.low, x.high].map((mjd) => `${x.at(mjd)} ${y.at(fit(mjd))}`);
  const ring = points
    .filter((p) => isFocus(page, p.d))
    .map((p) => svg("circle", { class: "focus", r: 8, cx: x.at(p.d.mjd), cy: yAt(p.y) }));
  const pointermove = (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    const [px, py] = [event.clientX - box.left, event.clientY - box.top].map((each) => (each * width) / box.width);
    const apart = (p) => Math.hypot(x.at(p.d.mjd) - px, yAt(p.y) - py);
    const nearest = points.reduce((best, p) => (apart(p) < apart(best) ? p : best));
    if (apart(nearest) > 12) return hideTip();
    const { d } = nearest;
    const where = [idText(d.survey), d.band !== null && [" ", idText(d.band)], `, MJD ${fixed(d.mjd, 4)}`];
    showTip(
      event,
      html("b", null, "Detection ", idText(d.detection_id)),
      [where, `, ${dateOfMjd(d.mjd)}`],
      nearest.tip,
    );
  };
  const box = { id, class: "chart", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": `${label} by time` };
  const fitted = line && svg("path", { class: "fit", d: `M${line.join("L")}` });
  return svg("svg", { ...box, pointermove, pointerleave: hideTip }, grid, drawn, fitted, ring);
}

function lightCurve(shared, shown, view, redraw) {
  const measured = shown.filter((d) => d.flux_njy !== null);
  const positive = measured.filter((d) => d.flux_njy > 0);
  const [size, unit] = fluxUnit(Math.max(0, ...measured.map((d) => Math.abs(d.flux_njy))));
  const magnitude = (d) => AB_ZERO - 2.5 * Math.log10(d.flux_njy);
  const points = (view.magnitudes ? positive : measured).map((d) => ({
    d,
    y: view.magnitudes ? magnitude(d) : d.flux_njy / size,
    error: (d.flux_err_njy ?? 0) * (view.magnitudes ? 1.0857 / d.flux_njy : 1 / size),
    tip: [flux(d.flux_njy, d.flux_err_njy), d.flux_njy > 0 && `, ${fixed(magnitude(d), 2)} AB`],
  }));
  const button = (words, magnitudes) => {
    const click = () => ((view.magnitudes = magnitudes), redraw());
    return html("button", { click, "aria-pressed": String(view.magnitudes === magnitudes), "data-key": words }, words);
  };
  const left = measured.length - points.length;
  const label = view.magnitudes ? "AB magnitude" : `Flux, ${unit}`;
  return [
    html(
      "div",
      { class: "bar" },
      html("h2", null, "Light curve", left > 0 && html("small", null, `without ${count(left)} that are not positive`)),
      html("div", { class: "segments" }, button("Flux", false), button("Magnitude", true)),
    ),
    points.length
      ? chart({ ...shared, id: "light-curve", label, points, height: 296, upsideDown: view.magnitudes })
      : html("p", { class: "muted" }, "Nothing to show."),
  ];
}

function offsets(shared, shown) {
  const { pmra, pmdec, ref_mjd: middle } = shared.page.summary;
  const note = pmra === null ? "from the mean; no motion is fitted" : "the line is the fitted motion";
  const charts = Object.entries({ east: pmra, north: pmdec }).map(([axis, speed]) => {
    const tip = (d) =>
      `${angle(Math.abs(d[axis]))} ${axis === "east" ? (d.east < 0 ? "west" : "east") : d.north < 0 ? "south" : "north"}`;
    const points = shown.map((d) => ({ d, y: d[axis], error: d[`${axis}_err`], tip: tip(d) }));
    const fit = (mjd) => (speed === null ? 0 : (speed * (mjd - middle)) / (1000 * YEAR));
    return points.length > 0 && chart({ ...shared, id: axis, label: `${axis}, arcsec`, points, height: 149, fit });
  });
  return [html("h2", null, "Offsets", html("small", null, note)), charts];
}

export function timeCharts(page, pageWidth, view, redraw) {
  const all = page.charted.filter((d) => !d.duplicate);
  if (!all.length) return null;
  const [series, measured] = [seriesOf(all), all.some((d) => d.flux_njy !== null)];
  const shown = all.filter((d) => !view.hidden.includes(nameOf(d)));
  const width = (measured && pageWidth >= 972 ? (pageWidth - 12) / 2 : pageWidth) - 30;
  const shared = { page, series, width, times: all.map((d) => d.mjd) };
  const legend = series.map(({ name, label, colour, square }) => {
    const on = !view.hidden.includes(name);
    const click = () => ((view.hidden = on ? [...view.hidden, name] : view.hidden.filter((n) => n !== name)), redraw());
    const dot = html("i", { class: square ? "dot square" : "dot", colour });
    return html(
      "button",
      { click, "aria-pressed": String(on), "data-key": name, title: "Show or hide" },
      dot,
      idText(label),
    );
  });
  const { n_exposures: total } = page.summary;
  const notes = [
    all.length < total && `${count(all.length)} of ${plural(total, "exposure")} are shown.`,
    !measured && "These detections came with no fluxes, so there is no light curve.",
  ];
  const foot = html(
    "div",
    { class: "foot" },
    html("div", { class: "legend" }, legend),
    html("small", null, notes.filter(Boolean).join(" ")),
  );
  return html(
    "div",
    { class: "charts" },
    measured && html("section", { class: "panel" }, lightCurve(shared, shown, view, redraw), foot),
    html("section", { class: "panel" }, offsets(shared, shown), !measured && foot),
  );
}
