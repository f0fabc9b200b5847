// Follows the getting-started page as a reader would, in an empty folder that holds only the tarball.
// A `ts` block is saved under the name in its first line, a `diff` block edits a file, and an `sh` block is run.
// A command must succeed unless it ends in `# fails`. A `text` block is part of what the last command printed.
import { cpSync, readFileSync } from "node:fs";
import { basename, delimiter, dirname, join } from "node:path";
import { expect, inject, test } from "vitest";
import { exec, folderWith, root, writeFiles } from "../helpers.ts";
import { timeout } from "./project.ts";

const blocksOf = (page) =>
  [...readFileSync(join(root, page), "utf8").matchAll(/^```(\w+).*?\n(.*?)^```/gms)].map(
    ([, language, text]) => ({ language, text, name: /^(?:\/\/|---) (\S+\.ts)\n/.exec(text)?.[1] }),
  );

const env = {
  PATH: dirname(process.execPath) + delimiter + process.env.PATH,
  npm_config_prefer_offline: "true",
  npm_config_audit: "false",
  npm_config_fund: "false",
};

function patched(source, diff) {
  const hunks = diff.slice(diff.indexOf("\n") + 1).split("@@\n");
  return hunks.reduce((text, hunk) => {
    const before = hunk.replace(/^\+.*\n/gm, "").replace(/^./gm, "");
    const after = hunk.replace(/^-.*\n/gm, "").replace(/^./gm, "");
    expect(text.split(before), before).toHaveLength(2);
    return text.replace(before, () => after);
  }, source);
}

async function follow(blocks, cwd) {
  let printed = "";
  for (const { language, text, name } of blocks) {
    if (language === "ts") writeFiles(cwd, { [name]: text });
    else if (language === "diff")
      writeFiles(cwd, { [name]: patched(readFileSync(join(cwd, name), "utf8"), text) });
    else if (language === "text") expect(printed).toContain(text);
    else {
      expect(language).toBe("sh");
      const { code, stdout, stderr } = await exec("sh", ["-e", "-c", text], { cwd, env, timeout });
      printed = stdout + stderr;
      expect(code, text + printed).toBe(text.endsWith("# fails\n") ? 1 : 0);
    }
  }
}

function folderWithTarball() {
  const cwd = folderWith();
  cpSync(inject("tarball"), join(cwd, basename(inject("tarball"))));
  return cwd;
}

const steps = blocksOf("docs/getting-started.md");

test("the getting-started page works as written", { timeout }, async () => {
  expect(new Set(steps.map(({ language }) => language))).toEqual(new Set(["sh", "ts", "diff", "text"]));
  await follow(steps, folderWithTarball());
});

test("after that page's first step, the README's samples fail as it says", { timeout }, async () => {
  const readme = blocksOf("README.md");
  const [refusal, fault] = readme.filter(({ language }) => language === "text");
  const failing = (command) => ({ language: "sh", text: `${command} # fails\n` });
  const files = readme.filter(({ name }) => name !== undefined);
  await follow(
    [steps[0], ...files, failing("npx tsx upload.ts"), refusal, failing("npx vitest run"), fault],
    folderWithTarball(),
  );
});
