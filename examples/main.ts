import { cipherCommand } from "./cipher-file/command.ts";
import { tallyCommand } from "./tally/command.ts";
import { tour } from "./tour.ts";

const HELP = `Usage: npm start [-- COMMAND]

  (no command)   run every example, and show what each used
  cipher         cipher a file in parallel under a memory cap
  tally          group a delimited log by one column, under a memory cap
  serve          an HTTP service that stays within a memory cap under load

Each command has --help.`;

/** npm passes a signal to its shell, and some shells just die of it. The program would be left running. */
function endWithParent(): void {
  const parent = process.ppid;
  const watch = setInterval(() => {
    if (process.ppid === parent) return;
    clearInterval(watch);
    process.kill(process.pid, "SIGTERM");
  }, 200).unref();
}

async function main([command, ...args]: string[]): Promise<void> {
  if (command === undefined) await tour(async (line) => console.log(line));
  else if (command === "cipher") await cipherCommand(args);
  else if (command === "tally") await tallyCommand(args);
  else if (command === "serve") await (await import("./service/command.ts")).serveCommand(args);
  else if (command === "--help" || command === "-h") console.log(HELP);
  else throw new Error(`there is no command ${JSON.stringify(command)}; see --help`);
}

// A reader that has seen enough, such as `head`, closes the pipe. That is no failure of ours.
process.stdout.on("error", (error: NodeJS.ErrnoException) => {
  if (error.code !== "EPIPE") throw error;
});
if (process.env.npm_lifecycle_event === "start") endWithParent();
try {
  await main(process.argv.slice(2));
} catch (error) {
  console.error(`error: ${(error as Error).message.replaceAll("\n", " ")}`);
  process.exitCode ||= 1;
}
