import { Argument, type Command } from "commander";
import { candidatesFor } from "../completion/candidates.ts";

// Both scripts ask the command itself, so they never go out of date. Its first line is "-", or "+" and the start of
// the word after which a file's name may follow. The other lines are whole words.
const SCRIPTS = {
  bash: `_guestio() {
  local line=\${COMP_LINE:0:COMP_POINT} words answer word
  read -a words <<<"$line"
  [[ $line == *[^\\\\][[:space:]] ]] && words+=("")
  mapfile -t answer < <("$1" completion bash -- "\${words[@]:1}" 2>/dev/null)
  local typed=\${words[-1]} start=\${answer[0]:1}
  COMPREPLY=("\${answer[@]:1}")
  if [[ \${answer[0]} == +* ]]; then
    while IFS= read -r word; do
      [[ -d $word ]] && word+=/
      printf -v word %q "$word"
      COMPREPLY+=("$start$word")
    done < <(compgen -f -- "\${typed#"$start"}")
  fi
  [[ \${#COMPREPLY[@]} == 1 && $COMPREPLY == *[:=/] ]] && compopt -o nospace
  # Bash replaces only what follows the last colon or equals sign.
  local kept=\${typed%"\${typed##*[:=]}"}
  COMPREPLY=("\${COMPREPLY[@]#"$kept"}")
}
complete -F _guestio guestio`,
  zsh: `#compdef guestio
_guestio() {
  local -a answer
  answer=("\${(@f)$("$words[1]" completion zsh -- "\${(@Q)words[2,CURRENT-1]}" "\${(Q)PREFIX}" 2>/dev/null)}")
  compadd -S '' -- \${(M)answer[2,-1]:#*[:=/]}
  compadd -- \${answer[2,-1]:#*[:=/]}
  if [[ $answer[1] == +* ]]; then
    compset -p $(($#answer[1] - 1))
    _files
  fi
}
if [[ $funcstack[1] == _guestio ]]; then _guestio; else compdef _guestio guestio; fi`,
};

export function define(command: Command): void {
  command
    .description("Print the script that completes guestio's words in a shell.")
    .addArgument(new Argument("<shell>").choices(Object.keys(SCRIPTS)))
    .argument("[words...]", "given by the script, after --: print what may complete the last")
    .addHelpText("after", "\nIn ~/.bashrc, or in ~/.zshrc after compinit:\n  source <(guestio completion SHELL)")
    .action(async (shell: keyof typeof SCRIPTS, typed: string[]) => {
      if (typed.length === 0) return console.log(SCRIPTS[shell]);
      const { words, filesAfter } = await candidatesFor(command.parent as Command, typed);
      console.log([filesAfter === undefined ? "-" : `+${filesAfter}`, ...words].join("\n"));
    });
}
