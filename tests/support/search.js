// node search.js SITE QUERY... prints, as JSON, what the site's own search worker finds for each.
const fs = require("fs");
const [site, ...queries] = process.argv.slice(2);
const read = (path) => fs.readFileSync(`${site}/${path}`, "utf8");
const folder = "assets/javascripts/workers";
const worker = fs.readdirSync(`${site}/${folder}`).find((name) => name.endsWith(".js"));

let receive, answer;
Object.assign(globalThis, {
  self: globalThis,
  addEventListener: (_, listener) => (receive = listener),
  postMessage: (message) => (answer = message.data),
});
require("vm").runInThisContext(read(`${folder}/${worker}`));

(async () => {
  await receive({ data: { type: 0, data: { ...JSON.parse(read("search/search_index.json")), options: {} } } });
  const found = {};
  for (const query of queries) {
    await receive({ data: { type: 2, data: query } });
    found[query] = answer.items.map(([best]) => best.location);
  }
  console.log(JSON.stringify(found));
})();
