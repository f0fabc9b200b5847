import { cipherCommand } from "./cipher-file/command.ts";
import { tour } from "./tour.ts";

const HELP = `Usage: npm start [-- COMMAND]

  (no command)   run every example, and show what each used
  cipher         cipher a file in parallel under a memory cap
  serve          an HTTP service that holds a memory budget under load

Each command has --help.`;

async function main([command, ...args]: string[]): Promise<void> {
  if (command === undefined) await tour(async (line) => console.log(line));
  else if (command === "cipher") await cipherCommand(args);
  else if (command === "serve") await (await import("./service/command.ts")).serveCommand(args);
  else if (command === "--help" || command === "-h") console.log(HELP);
  else throw new Error(`there is no command ${JSON.stringify(command)}; see --help`);
}

try {
  await main(process.argv.slice(2));
} catch (error) {
  console.error(`error: ${(error as Error).message.replaceAll("\n", " ")}`);
  process.exitCode ||= 1;
}
