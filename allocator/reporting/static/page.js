// The page below the verdict.

const MEANINGS = {
  no_option: "The request had no option that could be used.",
  at_cap: "Every option would have broken a cap.",
  priced_out: "No option was worth what it would use.",
  warm_up: "The policy was still only watching.",
  stopped: "The pool had stopped, as its policy raised an error.",
  closed: "Paused, out of dates, or ahead of its pace.",
  bad_json: "The record is not a JSON object.",
  bad_field: "A field is missing, or has the wrong kind of value.",
  unknown_pool: "The contracts have no such pool.",
  duplicate: "The id had been seen before.",
  too_large: "The record is past a size limit.",
};

async function readFigures() {
  const text = document.getElementById("figures").textContent;
  if (text.startsWith("{")) return JSON.parse(text);
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let place = 0; place < bytes.length; place++) bytes[place] = binary.charCodeAt(place);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"))).json();
}

const withCode = (text) => text.split(/`([^`]+)`/).map((part, place) => (place % 2 ? html("code", {}, part) : part));
const warnings = (texts) => texts.length > 0 && html("ul", { class: "warnings" }, texts.map((text) => html("li", {}, withCode(text))));
const alarming = (field, count) => filled(figure(field, count), count ? { class: "bad" } : {}, []);

/** A ratio with shortcomings is marked, and is left out if it would yet read as perfect or better. A cost is told by how far it is above hindsight's. */
function ofHindsight({ ratio, shortcomings }, costs) {
  const share = costs ? figure("above", ratio ? Math.max(1 / ratio - 1, 0) : null, percent) : figure("ratio", ratio, percent);
  if (ratio == null || !shortcomings) return share;
  return html("span", { class: "bad" }, ratio < run.as_good_as_hindsight ? share : "–", "*");
}

/** A pool of costs shows its revenues, which are negative, as positive costs. */
const signed = (revenue, costs) => (costs && revenue ? -revenue : revenue);
const money = (field, revenue, costs) => figure(field, revenue, (value) => number(signed(value, costs)));
const moneyTitle = (costs, netted) => (netted ? (costs ? "Net cost" : "Net revenue") : costs ? "Cost" : "Revenue");
const hindsightTitle = (costs) => (costs ? "Above hindsight" : "Of hindsight");

/** The hindsight bound is of revenue less penalties and plus rebates. */
const net = ({ revenue, penalties, rebates }) => revenue - (penalties ?? 0) + (rebates ?? 0);
const isNetted = ({ penalties, rebates }) => Boolean(penalties || rebates);

function revenueTile(pool) {
  const { costs } = pool, by = hint(`by policy ${pool.policy}`), gross = money("revenue", pool.revenue, costs);
  if (!isNetted(pool)) return term(moneyTitle(costs), gross, by);
  const part = (label, amount) => html("p", { class: "hint part" }, label, amount);
  const parts = [
    part(moneyTitle(costs), gross),
    pool.penalties > 0 && part(`${costs ? "+" : "−"} penalties`, figure("penalties", pool.penalties)),
    pool.rebates > 0 && part(`${costs ? "−" : "+"} rebates`, figure("rebates", pool.rebates)),
  ];
  return term(moneyTitle(costs, true), money("net", net(pool), costs), parts, by);
}

/** The policy beside the routing that really happened, with all that keeps the two from being like for like. */
function actualSection({ actual }) {
  const sentences = (texts, attributes) => texts.map((text) => html("p", attributes, withCode(text)));
  const content = [run.pool_count > 1 && html("h3", {}, actual.headline), sentences(actual.results, {}), sentences(actual.caveats, { class: "caveat" })];
  return html("section", { id: "actual", class: "card" }, ...content);
}

function gainCell({ actual }) {
  if (actual?.size == null) return "–";
  return html("span", actual.gain < 0 || actual.caveats.length ? { class: "bad" } : {}, actual.gain < 0 && "lost ", actual.size, actual.caveats.length > 0 && "†");
}

function tiles(pool) {
  const { costs } = pool;
  return html(
    "dl",
    { class: "tiles" },
    revenueTile(pool),
    term(costs ? "Lowest in hindsight" : "Best in hindsight", money("bound", pool.bound, costs), hint(pool.bound == null ? "not known" : costs ? "a lower bound" : "an upper bound")),
    term(hindsightTitle(costs), ofHindsight(pool, costs), hint(pool.ratio == null ? "not known" : pool.shortcomings ? `* ${pool.shortcomings}` : `${costs ? 0 : 100}% is the best`)),
    term("Assigned", figure("assigned", pool.assigned), hint(`of ${countOf(pool.requests, "request")}`, pool.cancelled > 0 && `; ${whole(pool.cancelled)} cancelled`, pool.failures.unassigned > 0 && html("span", { class: "bad" }, `; ${whole(pool.failures.unassigned)} unassigned`))),
    term("Floors missed", alarming("floors_missed", pool.floors_missed), hint(pool.period ? `over all ${pool.period}s` : `in ${countOf(pool.contracts, "contract")}`)),
    term("Caps broken", alarming("caps_broken", pool.caps_broken), hint(pool.period ? `over all ${pool.period}s` : `in ${countOf(pool.contracts, "contract")}`)),
  );
}

function revenueSection(pool, axis) {
  const { requests, penalties, rebates } = pool.timeline, { costs } = pool, title = moneyTitle(costs, isNetted(pool));
  // Penalties and rebates belong to a whole horizon, so within one they are spread as the bound is.
  const soFar = (series, result) => series.map((gross, place) => signed(gross + ((net(result) - result.revenue) * requests[place]) / pool.requests, costs));
  const revenue = pool.period
    ? pool.timeline.revenue.map((gross, place) => signed(net({ revenue: gross, penalties: penalties[place], rebates: rebates[place] }), costs))
    : soFar(pool.timeline.revenue, pool);
  // An actual routing that lacks some requests cannot be drawn beside one that has them all.
  const actual = pool.timeline.actual && !pool.actual.left_out && soFar(pool.timeline.actual, pool.actual);
  const bound = (pool.timeline.bound ?? requests.map((seen) => (pool.bound == null ? null : (pool.bound * seen) / pool.requests))).map((each) => signed(each, costs));
  const best = costs ? "Lowest in hindsight" : "Best in hindsight";
  const gap = bound.map((each, place) => (each == null ? null : revenue[place] - each));
  const bounded = bound.some((each) => each != null);
  const tip = (place) => [`${title} ${number(revenue[place])}`, ...(actual ? [`Actual routing ${number(actual[place])}`] : []), `Hindsight ${number(bound[place])}`, `Gap ${number(gap[place])}`];
  const lines = [{ kind: "value", y: revenue }, { kind: "bound", y: bound }, ...(actual ? [{ kind: "actual", y: actual }] : [])];
  const keys = [
    key("value", pool.period ? `Each ${pool.period}` : isNetted(pool) ? "So far, with penalties and rebates spread over the requests" : "So far"),
    actual && key("actual", "The actual routing"),
    bounded && key("bound", pool.period ? best : `${best}, spread over the requests`),
    bounded && key("gap", "Gap to hindsight, below"),
  ];
  const charts = [
    chart({ title, axis, height: 170, lines, tip, ticks: !bounded }),
    bounded && chart({ title: `${title} less hindsight's`, axis, height: 90, levels: 1, lines: [{ kind: "gap", y: gap }], tip }),
  ];
  return section("revenue", title, hint(keys), null, html("div", { class: "card" }, charts));
}

/** Pools or periods, a row each. */
function resultsTable({ id, title, noun, rows, name, matches, note, costs }) {
  const body = html("tbody");
  const unassigned = rows.some((row) => row.unassigned), netted = rows.some(isNetted), gains = rows.some((row) => row.actual);
  const headings = [noun[0].toUpperCase() + noun.slice(1), ...(gains ? [costs ? "Saved" : "Gained"] : []), "Floors missed", "Caps broken", ...(unassigned ? ["Unassigned"] : []), hindsightTitle(costs), moneyTitle(costs, netted), "Requests"];
  const cells = (row) => [
    name(row), ...(gains ? [gainCell(row)] : []), alarming("floors_missed", row.floors_missed), alarming("caps_broken", row.caps_broken),
    ...(unassigned ? [alarming("unassigned", row.unassigned ?? 0)] : []),
    ofHindsight(row, costs), money(netted ? "net" : "revenue", net(row), costs), figure("requests", row.requests),
  ];
  const draw = (place) => html("tr", {}, cells(rows[place]).map((cell) => html("td", {}, cell)));
  const found = listing({ count: rows.length, noun, step: 8, into: body, draw, matches: (place, words) => matches(rows[place], words) });
  const table = html("table", {}, html("thead", {}, html("tr", {}, headings.map((text) => html("th", {}, text)))), body);
  const starred = rows.some((row) => row.ratio != null && row.shortcomings) && " A * marks a result that missed a contract or left requests out.";
  const unlike = rows.some((row) => row.actual?.caveats.length) && " A † marks a gain that is not like for like.";
  return section(id, title, hint(note, starred, unlike), found.search, html("div", { class: "card scrolls" }, table), found.footer);
}

function periodsSection({ timeline, period, failures, costs }) {
  const fields = ["floors_missed", "caps_broken", "unassigned", "ratio", "revenue", "penalties", "rebates", "requests"];
  const rows = timeline.x.map((day, place) => ({ day, ...Object.fromEntries(fields.map((field) => [field, timeline[field][place]])) }));
  // A record that could not be used may have belonged to any period.
  for (const row of rows) row.shortcomings = row.floors_missed || row.caps_broken || row.unassigned || failures.stopped || run.dead_letters;
  rows.sort((a, b) => b.floors_missed + b.caps_broken - a.floors_missed - a.caps_broken || b.unassigned - a.unassigned);
  const matches = (row, words) => row.day.includes(words);
  return resultsTable({ id: "periods", title: `Each ${period}`, noun: period, rows, name: (row) => row.day, matches, costs, note: "Those with trouble come first." });
}

function poolsSection(run, show) {
  function name(pool) {
    const button = html("button", {}, pool.name);
    button.addEventListener("click", () => show(pool).scrollIntoView());
    return button;
  }
  const matches = (pool, words) => [pool.name, ...pool.resources.name].some((text) => text.toLowerCase().includes(words));
  const note = [
    "Those with trouble come first. Choose one to see it below, or search for one of its contracts.",
    run.pools.length < run.pool_count && ` Only ${whole(run.pools.length)} fit in this page; summary.json has all.`,
  ];
  return resultsTable({ id: "pools", title: "Pools", noun: "pool", rows: run.pools, name, matches, note, costs: run.pools.every((pool) => pool.costs) });
}

function reasonsSection(id, title, explanation, counts, examples = {}) {
  const entries = Object.entries(counts).sort((a, b) => b[1] - a[1]);
  const total = entries.reduce((sum, [, count]) => sum + count, 0);
  const rows = entries.map(([reason, count]) =>
    html(
      "div",
      { class: "reason" },
      html("div", { class: "title" }, html("span", {}, html("code", {}, reason), " ", html("span", { class: "hint" }, MEANINGS[reason])), figure(reason, count)),
      track(count / total),
      (examples[reason] ?? []).map(([source, detail]) => hint(html("code", {}, source), " ", detail)),
    ),
  );
  return section(id, title, hint(explanation), null, html("div", { class: "card" }, total ? rows : "None."));
}

function poolSections(run, pool) {
  const axis = pool.timeline && axisOf(pool.timeline);
  return [
    run.pool_count > 1 && html("section", {}, html("p", { class: "eyebrow" }, "Pool"), html("h2", {}, pool.name)),
    pool.actual && actualSection(pool),
    tiles(pool),
    warnings([pool.behind, ...pool.warnings, ...run.warnings].filter(Boolean)),
    pool.contracts > 0 && contractsSection(pool, axis),
    axis && revenueSection(pool, axis),
    axis && pool.period && periodsSection(pool),
    html(
      "div",
      { class: "pair" },
      reasonsSection("rejections", "Rejections", "Requests that got no channel.", pool.rejections),
      reasonsSection("dead-letters", "Dead letters", "Records that could not be used; dead_letters.jsonl has each.", run.dead_letters_by_reason, run.examples),
    ),
  ];
}

const run = await readFigures();
const main = document.querySelector("main"), chosen = html("div", { id: "pool" });
function show(pool) {
  chosen.replaceChildren();
  return filled(chosen, {}, poolSections(run, pool));
}
filled(main, { "aria-busy": false }, [run.pool_count > 1 && poolsSection(run, show), run.pools.length > 0 && show(run.pools[0])]);
