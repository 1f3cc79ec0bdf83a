// An object's page, and the stepping through its versions.

import { timeCharts } from "./curves.js";
import { download, hideTip, html, idText, join, newestOnly, objectRoute, render, route, table } from "./dom.js";
import {
  angle,
  chance,
  count,
  dateAndTime,
  digits,
  fixed,
  flux,
  plural,
  position,
  sexagesimal,
  signed,
} from "./format.js";
import { lineageGraph, versionKind } from "./lineage.js";
import { MOST_ELLIPSES, isFocus, plot } from "./plot.js";
import { arrivalReason, evidence, proof, story } from "./story.js";

const COLOURS = ["#58b7ff", "#ffb340", "#4fd8a5", "#ff7eb6", "#c792ff", "#e8e36b", "#ff8266", "#62e0e8", "#b4c97a"];
const SIDES = { before: "Before", after: "After" };
const MOST_MEMBERS = 200;
const MEMBER_COLUMNS = ["Detection", "Survey", "Exposure", "MJD", "Band, flux", "Error", "Probability"];

const isRevision = (v) => ["reassigned", "split", "merged"].includes(versionKind(v));

const motionError = (s) => `± ${digits(s.pmra_err, 2)}, ± ${digits(s.pmdec_err, 2)}`;

function heading(page, chip) {
  const { latest, summary: s, lineage } = page;
  const fact = (label, value, aside) =>
    html("div", null, html("dt", null, label), html("dd", null, value, html("small", null, aside)));
  const kin = (words, ids) => ids.length > 0 && html("span", null, words, join(ids.map(chip)));
  const aliases = new Set(page.detections.filter((d) => d.after === latest.object_id).map((d) => d.survey_object_id));
  aliases.delete(null);
  const place = fact(
    s.type === "merged" ? "Last position" : "Position",
    position(s.ra, s.dec),
    sexagesimal(s.ra, s.dec),
  );
  return [
    html(
      "div",
      { class: "title" },
      html("h1", null, "Object ", idText(latest.object_id)),
      html(
        "div",
        { id: "kin" },
        kin("Split from ", lineage.split_from === null ? [] : [lineage.split_from]),
        kin("Gave rise to ", lineage.children),
        kin("Absorbed ", lineage.absorbed),
        kin("Ended: merged into ", lineage.heirs.slice(0, 1)),
        kin("Now part of ", lineage.heirs.slice(1).slice(-1)),
        aliases.size > 0 && html("span", null, "Survey's id ", join([...aliases].slice(0, 4).map(idText))),
      ),
      html("a", { href: route("", { ra: latest.ra, dec: latest.dec, radius: 20 }) }, "Show on the map"),
    ),
    html(
      "dl",
      { id: "facts" },
      s.type === "merged"
        ? [place, fact("Detections", "None", "it has ended")]
        : [
            place,
            fact("Error", `${angle(s.ra_err_arcsec)} × ${angle(s.dec_err_arcsec)}`, "RA × Dec"),
            fact("Detections", count(s.n_detections), `in ${plural(s.n_exposures, "exposure")}`),
            fact("MJD", fixed(s.first_mjd, 3), s.last_mjd !== s.first_mjd && `to ${fixed(s.last_mjd, 3)}`),
            fact("ln B", fixed(s.ln_bayes, 1), `ln W ${fixed(s.ln_weight, 1)}`),
            fact("χ²", fixed(s.chi2, 1), `${count(Math.max(0, 2 * (s.n_exposures - 1)))} degrees of freedom`),
            s.pmra !== null &&
              fact("Motion, mas a year", `${signed(s.pmra, 1)}, ${signed(s.pmdec, 1)}`, motionError(s)),
            fact("Proof", s.proof),
          ],
    ),
    s.type !== "merged" && html("p", { id: "proof" }, proof(s)),
  ];
}

function gaps(page) {
  const absent = page.stored ? 0 : page.latest.version - page.versions.length;
  return [
    absent > 0 && `The dashboard does not hold ${plural(absent, "earlier version")} of this object.`,
    page.not_held > 0 && `Their detections are not drawn (${count(page.not_held)}), but they count in the mean.`,
    page.left_out > 0 && `The picture leaves out ${plural(page.left_out, "detection")}.`,
  ]
    .filter(Boolean)
    .join(" ");
}

function lists(page, chip) {
  const [own, ...others] = page.objects;
  const centre = own.after ?? own.before ?? { x: 0, y: 0 };
  const apart = ({ after }) => Math.hypot(after.x - centre.x, after.y - centre.y);
  const near = others.filter((object) => object.after).sort((a, b) => apart(a) - apart(b));
  const members = page.detections
    .filter((d) => d.after === own.id)
    .sort((a, b) => isFocus(page, b) - isFocus(page, a) || a.probability - b.probability);
  const measured = new Map(page.charted.map((d) => [JSON.stringify([d.survey, d.detection_id]), d]));
  const brightness = (d) => {
    const found = measured.get(JSON.stringify([d.survey, d.detection_id]));
    return found && [found.band !== null && [idText(found.band), " "], found.flux_njy !== null && flux(found.flux_njy)];
  };
  const memberRows = members
    .slice(0, MOST_MEMBERS)
    .map((d) => [
      [idText(d.detection_id), d.duplicate && " (duplicate)"],
      idText(d.survey),
      idText(d.exposure_id),
      fixed(d.mjd, 4),
      brightness(d),
      `${angle(d.ra_err_arcsec)} × ${angle(d.dec_err_arcsec)}`,
      chance(d.probability),
    ]);
  const order = members.length > MOST_MEMBERS ? `the ${MOST_MEMBERS} least certain` : "least certain first";
  return [
    html(
      "section",
      { class: "panel", id: "neighbours" },
      html("h2", null, "Neighbours"),
      near.length
        ? table(
            ["Object", "Separation", "Detections"],
            near.map((o) => [chip(o.id), angle(apart(o)), count(o.after.n_detections)]),
          )
        : html("p", { class: "muted" }, page.stored ? "None is near." : "None is near at this step."),
    ),
    members.length > 0 &&
      html(
        "section",
        { class: "panel", id: "members" },
        html(
          "div",
          { class: "bar" },
          html("h2", null, "Members", html("small", null, order)),
          download("detections", { id: own.id, version: page.version }),
        ),
        table(MEMBER_COLUMNS, memberRows, page.focus && 0),
      ),
  ];
}

export function objectPage() {
  const element = html("div", { class: "object" });
  const fetchPage = newestOnly("object");
  let [id, wanted, focus, page, zoom] = [];
  const view = { magnitudes: false, hidden: [] }; // of the charts

  function go(version) {
    if (!version) return false;
    wanted = version;
    location.replace(objectRoute(id, version, focus));
    return true;
  }

  // Counted from the version asked for, so that quick presses add up before the answers come.
  function neighbour(direction, test = () => true) {
    const from = wanted ?? page.version;
    const step = page.versions.find((v) => v.version === from)?.step;
    const ahead = page.versions.filter((v) => (v.version - from) * direction > 0 && v.step !== step && test(v));
    return ahead.at(direction > 0 ? 0 : -1)?.version;
  }

  function stepper() {
    const button = (label, version, title) =>
      html("button", { click: () => go(version), "aria-disabled": String(!version), "data-key": label, title }, label);
    const [first, last] = [page.step_versions[0], page.step_versions.at(-1)];
    const versions = first === last ? `Version ${count(first)}` : `Versions ${count(first)} to ${count(last)}`;
    const { step, decided_at_ms: decided } = page.summary;
    return html(
      "div",
      { class: "bar" },
      html(
        "h2",
        { id: "version" },
        `${versions} of ${count(page.latest.version)}`,
        html("small", null, `step ${count(step)}`, decided !== null && ` · ${dateAndTime(decided)}`),
      ),
      html(
        "div",
        { class: "segments" },
        button("« Earlier revision", neighbour(-1, isRevision), "Key: ["),
        button("‹ Previous", neighbour(-1), "Key: left arrow"),
        button("Next ›", neighbour(1), "Key: right arrow"),
        button("Later revision »", neighbour(1, isRevision), "Key: ]"),
        html(
          "button",
          {
            click: () => location.replace(objectRoute(id, null, focus)),
            "aria-pressed": String(!wanted),
            "data-key": "latest",
          },
          "Latest",
        ),
      ),
    );
  }

  function pictures(colourOf) {
    const frame = { ...page.frame, half: page.frame.half * 1.08 * zoom };
    const everyone = page.objects.flatMap((o) =>
      o.after ? [Math.abs(o.after.x - frame.x), Math.abs(o.after.y - frame.y)] : [],
    );
    const tool = (label, next, name) =>
      html("button", { click: () => ((zoom = next), draw()), "data-key": label, "aria-label": name }, label);
    const complete = page.stored || page.versions.length === page.latest.version;
    const crowded = page.detections.length > MOST_ELLIPSES;
    const key = (mark, words) => html("span", null, html("b", null, mark), words);
    return html(
      "section",
      { class: page.stored ? "panel pictures single" : "panel pictures" },
      (page.stored ? ["after"] : ["before", "after"]).map((side) =>
        html(
          "figure",
          null,
          html("h2", null, page.stored ? "On the sky" : `${SIDES[side]} step ${count(page.summary.step)}`),
          plot({ ...page, complete }, side, frame, colourOf),
        ),
      ),
      html(
        "div",
        { class: "foot" },
        html(
          "div",
          { class: "legend" },
          key("●", "detection"),
          !page.stored && [key("★", "new"), key("◆", "moved")],
          key("○", crowded ? "typical 1σ error" : "1σ error"),
          key("+", "mean"),
          page.detections.some((d) => d.duplicate) && key("×", "duplicate"),
        ),
        html(
          "div",
          { class: "segments" },
          tool("+", Math.max(1 / 64, zoom / 2), "Zoom in"),
          tool("−", Math.min(4096, zoom * 2), "Zoom out"),
          tool("Object", 1),
          tool("Neighbours", Math.max(1, (1.1 * Math.max(0, ...everyone)) / page.frame.half)),
        ),
      ),
    );
  }

  function layout() {
    if (!page) {
      const why = "It may not have arrived yet, or its events may be older than the history that the dashboard holds.";
      return html(
        "section",
        { class: "panel results" },
        html("h1", null, "No object ", idText(id)),
        html("p", { class: "muted" }, why),
      );
    }
    const cast = new Map(page.objects.map((object, index) => [object.id, { ...object, index }]));
    const colourOf = (name) => {
      const index = cast.get(name)?.index;
      return index === undefined ? "#8494ae" : COLOURS[index && 1 + ((index - 1) % (COLOURS.length - 1))];
    };
    // A link to another object opens it at the same step.
    const chip = (name) =>
      html(
        "a",
        { class: "chip", colour: colourOf(name), href: objectRoute(name, cast.get(name)?.version) },
        idText(name),
      );
    const kinChip = (name) =>
      html("a", { class: "chip", colour: colourOf(name), href: objectRoute(name) }, idText(name));
    const [gap, width] = [gaps(page), Math.max(element.clientWidth, 300)];
    const top = [
      html("section", { class: "panel heading" }, heading(page, kinChip)),
      gap && html("p", { class: "notice", id: "gaps" }, gap),
      page.focus && html("p", { id: "focus" }, arrivalReason(page.focus, chip, false), " It is ringed below."),
      timeCharts(page, width, view, draw),
    ];
    if (page.stored) {
      const beside = html("div", { class: "tables" }, html("div", null, lists(page, kinChip)));
      return [top, html("div", { class: "pair single" }, pictures(colourOf), beside)];
    }
    return [
      top,
      html("section", { class: "panel" }, stepper(), lineageGraph(page, width - 30, colourOf, go)),
      html(
        "div",
        { class: "pair" },
        pictures(colourOf),
        html("section", { class: "panel story" }, html("h2", null, "What changed, and why"), story(page, chip)),
      ),
      html("div", { class: "tables" }, html("div", null, evidence(page, chip)), html("div", null, lists(page, chip))),
    ];
  }

  function draw() {
    if (page !== undefined && element.isConnected)
      render(element, [page, id, zoom, view, !wanted, element.clientWidth], () => (hideTip(), layout()));
  }
  addEventListener("resize", draw);

  return {
    element,
    open(parameters) {
      if (id !== (parameters.get("id") ?? "")) {
        [id, page, zoom] = [parameters.get("id") ?? "", undefined, 1];
        render(element, null, () => null);
      }
      wanted = /^[1-9]\d{0,14}$/.test(parameters.get("version")) ? Number(parameters.get("version")) : null;
      const [survey, detection] = [parameters.get("survey"), parameters.get("detection")];
      focus = detection && { survey: survey ?? "", detection_id: detection };
      document.title = `Object ${id} · stream-xmatch`;
    },
    async refresh(_, changed) {
      if (!changed) return;
      const asked = id;
      const answer = await fetchPage({
        id,
        version: wanted ?? "",
        survey: focus?.survey ?? "",
        detection: focus?.detection_id ?? "",
      });
      if (answer === undefined || asked !== id) return;
      page = answer;
      draw();
    },
    key(name) {
      const moves = { ArrowLeft: [-1], ArrowRight: [1], "[": [-1, isRevision], "]": [1, isRevision] };
      return page && !page.stored && Object.hasOwn(moves, name) && go(neighbour(...moves[name]));
    },
  };
}
