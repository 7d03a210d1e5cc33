import { Argument, type Command } from "commander";
import { writeAll } from "../base/files";
import type { Register } from "./context";

/** Each command that the help shows, with the words that lead to it. The program itself has none. */
export function commandTree(command: Command, path: string[] = []): [path: string, command: Command][] {
  const children = command
    .createHelp()
    .visibleCommands(command)
    .filter((child) => child.name() !== "help");
  return [
    [path.join(" "), command],
    ...children.flatMap((child) => commandTree(child, [...path, child.name()])),
  ];
}

/** Where no command or flag fits, the shell completes a file's name. */
function bashScript(program: Command): string {
  const cases = commandTree(program)
    .reverse()
    .map(([path, command]) => {
      const help = command.createHelp();
      const flags = help.visibleOptions(command).flatMap(({ long }) => long ?? []);
      const commands = help.visibleCommands(command).map((child) => child.name());
      return `    "${path && `${path} `}"*) commands="${commands.join(" ")}" flags="${flags.join(" ")}" ;;`;
    });
  return `_jobguard() {
  local commands flags current=\${COMP_WORDS[COMP_CWORD]}
  case "\${COMP_WORDS[1]} \${COMP_WORDS[2]} " in
${cases.join("\n")}
  esac
  [[ $COMP_CWORD == 1 ]] && commands="${program
    .createHelp()
    .visibleCommands(program)
    .map((child) => child.name())
    .join(" ")}"
  [[ $current == -* ]] && commands=$flags
  COMPREPLY=($(compgen -W "$commands" -- "$current"))
}
complete -o default -F _jobguard jobguard
`;
}

const ZSH =
  "(( $+functions[compdef] )) || { autoload -U compinit && compinit -i; }\nautoload -U bashcompinit && bashcompinit\n";

export const completion: Register = (program) => {
  program
    .command("completion")
    .description("print a script that completes commands and flags")
    .addArgument(new Argument("<shell>", "whose script to print").choices(["bash", "zsh"]))
    .action((shell: string) => writeAll(1, (shell === "zsh" ? ZSH : "") + bashScript(program)));
};
