// npm run docs:reference: writes docs/reference.md from the declarations in dist/.
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { exportsOf, signatureOf } from "./declarations.js";
import { ENTRIES } from "./entries.js";

const GROUPS = { function: "Functions", class: "Classes", constant: "Constants", type: "Types" };

/** The type to use in each family, and those with fewer members that are kept for compatibility. */
const FAMILIES = {
  MemoryCap: ["ReservingAllocator", "CappedAllocator"],
  ManagedPool: ["WorkerPool"],
  Queue: ["QueueChannel"],
  FullBudgetBench: ["BudgetBench"],
  FullBenchReport: ["BenchReport"],
  RequestBudget: ["Admit"],
};
const OLDER_TYPES = new Set(Object.values(FAMILIES).flat());

const INTRODUCTION = `# Reference

This page lists every export, by entry. Most programs need [only ten](../README.md#ten-names-are-enough).
A class or an interface shows the names of its members, apart from those of the types that it extends.
Your editor shows each member's type, and the rare limits that the manual leaves out.
\`npm run docs:reference\` generates the page from the source.`;

const pathOf = (relative) => fileURLToPath(new URL(`../${relative}`, import.meta.url));

/** A signature may have backticks of its own, in a template type. */
const code = (text) => (text.includes("`") ? `\`\`${text}\`\`` : `\`${text}\``);

/** Each entry's import specifier, and its exports. */
export function entries() {
  return Object.entries(ENTRIES).map(([name, source]) => [
    name === "index" ? "allokit" : `allokit/${name}`,
    exportsOf(pathOf(`dist/types/${source}`)),
  ]);
}

function item(name, exports, publicNames) {
  const lines = exports
    .get(name)
    .forms.map(
      (form) => `- ${code(signatureOf(form, publicNames))}${form.summary && `<br>\n  ${form.summary}`}`,
    );
  const older = (FAMILIES[name] ?? []).map(
    (each) => `  - For compatibility, ${code(each)}: ${exports.get(each).forms[0].summary}`,
  );
  return [...lines, ...older];
}

function section([entry, exports], publicNames) {
  const names = [...exports.keys()].sort((a, b) => a.localeCompare(b, "en"));
  const groups = Object.entries(GROUPS).flatMap(([kind, title]) => {
    const items = names
      .filter((name) => exports.get(name).kind === kind && !OLDER_TYPES.has(name))
      .flatMap((name) => item(name, exports, publicNames));
    return items.length === 0 ? [] : [`### ${title}`, items.join("\n")];
  });
  return [`## ${entry}`, ...groups].join("\n\n");
}

/** The text of docs/reference.md. */
export function reference() {
  const all = entries();
  const names = all.flatMap(([, exports]) => [...exports.keys()]);
  // So the type that leads a family shows the members of the older ones too.
  const publicNames = new Set(names.filter((name) => !OLDER_TYPES.has(name)));
  const links = all.map(([entry]) => `- [${entry}](#${entry.replace("/", "")})`).join("\n");
  return `${[INTRODUCTION, links, ...all.map((entry) => section(entry, publicNames))].join("\n\n")}\n`;
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  writeFileSync(pathOf("docs/reference.md"), reference());
