// A card for each contract: where it stands, and how its delivery, its plan and its price moved.

/** A shipper would take "delivered" for the parcels that have arrived. */
const usedLabel = ({ costs }) => (costs ? "Used" : "Delivered");

function contractsSection(pool, axis) {
  const names = pool.resources.name, cards = html("div", { class: "cards" });
  let folded;
  const matches = (row, words) => (folded ??= names.map((name) => name.toLowerCase()))[row].includes(words);
  const draw = (row) => contractCard(pool, axis, row);
  const { search, footer } = listing({ count: names.length, noun: "contract", step: 12, into: cards, draw, matches });
  const keys = [key("value", usedLabel(pool)), key("plan", "Planned"), key("band", pool.period ? "Between floor and cap" : "Even pace to floor and cap"), key("price", "Shadow price, below")];
  const notes = [
    "A shadow price is never paid: it steers the choices. One below 0 is a subsidy that pulls requests toward a floor. One above 0 is a charge that holds them back from a cap.",
    pool.resources.unfinished && " The log ended before some contracts did. Their cards compare them with the plan, though an unmet floor counts as missed above.",
    !pool.period && pool.resources.further?.some((terms) => terms?.floor_share || terms?.cap_share) &&
      " A share of another quantity grows with that quantity, so no even pace is drawn for it.",
    pool.period && ` The figures on a card are those of the latest ${pool.period}.`,
    names.length < pool.contracts && ` Only the ${whole(names.length)} most at risk of ${whole(pool.contracts)} fit in this page; summary.json has all.`,
  ];
  const below = html("div", { class: "more" }, hint(notes));
  return section("contracts", "Contracts, the most at risk first", hint(keys), search, cards, footer, below);
}

function contractCard(pool, axis, row) {
  const own = Object.fromEntries(Object.entries(pool.resources).map(([field, column]) => [field, column[row]]));
  Object.assign(own, own.further);
  const series = pool.timeline?.resources, charted = row < (series?.used.length ?? 0);
  const [kind, words] = standing(pool, own);
  const figures = [["Floor", "floor"], [usedLabel(pool), "used"], ["Cap", "cap"], ["Shadow price", "price"]].map(([label, field]) =>
    term(label, own.written?.[field]?.includes("%") ? html("span", { class: "share" }, own.written[field]) : figure(field, own[field])),
  );
  if (own.unfinished && !own.written?.used.includes("%")) figures.splice(1, 0, term("Planned", figure("planned", own.planned, estimate)));
  return html(
    "article",
    { class: `card contract ${{ bad: "missed", behind: "behind" }[kind] ?? ""}` },
    html("div", { class: "title" }, html("h3", {}, own.name), html("span", { class: `pill ${kind}` }, words)),
    charted && axis.timed && datesOf(axis, series.opens[row], series.closes[row]),
    html("dl", {}, figures),
    furtherTerms(own, usedLabel(pool)),
    own.actual && actualUse(own.actual),
    own.unfinished && !own.planned && !own.used && !pool.period ? null : charted ? contractCharts(axis, own, series, row, pool) : finalBar(own),
    own.limits?.length > 0 && limitsTable(own.limits),
  );
}

function actualUse([used, failure]) {
  const words = { floor: "missed a floor", cap: "broke the cap" }[failure];
  return html("p", { class: "hint actual" }, `Actual routing: ${used}`, words && [", ", html("span", { class: "bad" }, words)]);
}

/** The shares achieved that the figures above do not show, the rebate, and the priority. */
function furtherTerms({ achieved = [], met, rebate, rebate_status, priority }, label) {
  const terms = [
    ...achieved.map((share) => `${label} ${share}`),
    met && "Met to within one use", rebate != null && `Rebate of ${number(rebate)} ${rebate_status}`, priority && `Priority ${priority}`,
  ].filter(Boolean);
  return terms.length > 0 && html("ul", { class: "terms" }, terms.map((text) => html("li", {}, text)));
}

function datesOf(axis, opens, closes) {
  const from = opens != null && axis.tick(opens), to = closes != null && axis.tick(closes - 1);
  return (from || to) && hint(from && to ? `${from} to ${to}` : from ? `From ${from}` : `Until ${to}`);
}

/** A row for each further limit, with the figures of its latest window. */
function limitsTable(limits) {
  const cells = (limit) => [
    limit.period ? `Last ${limit.period}` : "In all", limit.floor, limit.used, limit.cap,
    html("span", limit.floors_missed ? { class: "bad" } : {}, limit.words),
  ];
  const row = (tag, texts) => html("tr", {}, texts.map((text) => html(tag, {}, text)));
  const table = html("table", {}, row("th", ["Limit", "Floor", "Used", "Cap", ""]), limits.map((limit) => row("td", cells(limit))));
  return html("div", { class: "limits" }, table);
}

function standing(pool, own) {
  const { floor, cap, used, planned, missed, unfinished, behind, limits = [] } = own;
  // An unmet floor with time left counts once in `missed`, unless it is only a rebate's.
  const open = Boolean(unfinished) && missed > 0 && floor != null && used < floor * (1 - 1e-9) && !own.met;
  const windows = limits.reduce((sum, limit) => sum + limit.floors_missed, 0);
  if (missed > open) return ["bad", pool.period ? `Missed in ${countOf(missed - open, pool.period)}` : `${number(Number((floor - used).toPrecision(9)))} short`];
  if (windows) return ["bad", `Missed in ${countOf(windows, "window")}`];
  if (cap != null && used > cap * (1 + 1e-9) && !own.cap_kept) return ["bad", "Over its cap"];
  if (behind) return ["behind", `${estimate(planned - used)} behind plan`];
  if (open) return planned || used ? ["met", "On plan"] : ["free", "Not begun"];
  if (own.rebate != null) return rebateStanding(pool, own);
  if (cap != null && used >= cap * (1 - 1e-9) && !pool.period) return ["full", "At its cap"];
  if (own.floor_share && !pool.period) return floor == null ? ["free", "Nothing due"] : ["met", unfinished ? "Share met so far" : "Share met"];
  if (floor != null) return ["met", pool.period ? `Met every ${pool.period}` : "Floor met"];
  if (limits.length) return ["met", "Limits kept"];
  return ["free", cap == null ? "No limits" : "Within its cap"];
}

function rebateStanding({ period }, { earned, horizons, unfinished }) {
  if (period) return [earned ? "met" : "free", `Rebate in ${whole(earned)} of ${countOf(horizons, period)}`];
  return earned ? ["met", "Rebate earned"] : ["free", unfinished ? "No rebate yet" : "No rebate"];
}

function contractCharts(axis, own, series, row, pool) {
  const { period, revenue, requests } = pool;
  const used = series.used[row], planned = series.planned[row];
  // A price sways no decision outside the contract's dates.
  const inDates = (at) => period || (at >= (series.opens[row] ?? at) && at <= (series.closes[row] ?? at));
  const price = series.price[row].map((each, place) => (inDates(axis.x[place]) ? each : null));
  const limits = period ? { low: series.floor[row], high: series.cap[row] } : evenPace(axis, own, series, row);
  const marked = period ? used.flatMap((_, place) => (series.missed[row][place] ? [place] : []))
    : own.missed && (!own.unfinished || own.behind) && series.flagged[row] >= 0 ? [series.flagged[row]] : [];
  const tip = (place) => [
    `${usedLabel(pool)} ${number(used[place])}`,
    `Planned ${estimate(planned[place])}`,
    ...(period ? [`Floor ${number(limits.low[place])}, cap ${number(limits.high[place])}`] : []),
    `Shadow price ${number(price[place])}`,
  ];
  const limited = [...limits.low, ...limits.high].some((level) => level != null);
  const edges = [limits.low, limits.high].map((y) => ({ kind: "limit", y, x: limits.x }));
  const delivery = {
    title: `Delivery of ${own.name}`, axis, tip, height: 112, ticks: false, levels: 4, band: limited && limits,
    lines: [...edges, { kind: "value", y: used }, { kind: "plan", y: planned }], marks: marked.map((place) => [axis.x[place], used[place]]),
  };
  const warned = !period && marked.length > 0 && hint(`First flagged as at risk: ${axis.label(axis.x[marked[0]]).replace("Request", "request")}.`);
  // A price too small to sway a decision should look flat, and not be magnified.
  const slight = (0.02 * Math.abs(revenue)) / Math.max(requests, own.used, 1);
  const reach = price.reduce((sum, each) => sum + each, 0) < 0 ? -slight : slight;
  const lines = [{ kind: "price", y: withoutSpikes(price) }];
  return [chart(delivery), chart({ title: `Price of ${own.name}`, axis, tip, height: 58, levels: 1, reach, lines }), warned];
}

/** A last desperate price would flatten the rest of its chart. The pointer still shows it. */
function withoutSpikes(prices) {
  const sizes = prices.filter(Boolean).map(Math.abs).sort((a, b) => a - b);
  const most = 3 * sizes[Math.floor(0.9 * sizes.length)];
  return prices.map((price) => price && Math.max(-most, Math.min(price, most)));
}

/** Straight lines from nothing to the floor and to the cap, over the contract's own dates, as far as the log goes. A share has none. */
function evenPace(axis, { floor, cap, floor_share, cap_share, unfinished }, series, row) {
  const first = axis.x[0], last = axis.x.at(-1), within = (at) => Math.min(Math.max(at, first), last);
  const opens = within(series.opens[row] ?? first), closes = series.closes[row] ?? (unfinished ? series.end : last);
  const reached = unfinished ? (last - opens) / (closes - opens) : 1;
  const line = (level) => (level == null ? [null, null, null] : [0, reached * level, reached * level]);
  return { x: [opens, within(closes), last], low: line(floor_share ? null : floor), high: line(cap_share ? null : cap) };
}

function finalBar({ floor, cap, used }) {
  const most = 1.05 * Math.max(floor ?? 0, cap ?? 0, used) || 1;
  return track(used / most, floor == null && cap == null ? null : (floor ?? 0) / most, cap == null ? 1 : cap / most);
}
