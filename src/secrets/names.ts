// Names that decide what a shell, a loader or the runner executes. Windows ignores case, so these do too.
const STEERING = new RegExp(
  `^(?:${[
    "PATH|PATHEXT|COMSPEC|PSMODULEPATH|HOME|SHELL|IFS|ENV|CDPATH|ZDOTDIR|TMPDIR|CI",
    "BASH_.*|BASHOPTS|SHELLOPTS|PS4|PROMPT_COMMAND|GLOBIGNORE",
    "LD_.*|DYLD_.*|GCONV_PATH|GLIBC_TUNABLES|OPENSSL_CONF",
    "NODE_OPTIONS|NODE_PATH|PYTHONPATH|PYTHONHOME|PYTHONSTARTUP|PERL5OPT|PERL5LIB|RUBYOPT|RUBYLIB",
    "JAVA_TOOL_OPTIONS|_JAVA_OPTIONS|JDK_JAVA_OPTIONS|DOTNET_STARTUP_HOOKS",
    "GIT_SSH|GIT_SSH_COMMAND|GIT_ASKPASS|GIT_EXEC_PATH|GIT_CONFIG.*",
    // What the runner sets or reads, such as GITHUB_ENV or GITHUB_REF_NAME. GITHUB_TOKEN is free.
    "GITHUB_(?:\\*|ACTION.*|ACTOR(?:_ID)?|(?:API|GRAPHQL|SERVER)_URL|ARTIFACTS.*|(?:BASE|HEAD)_REF|ENV|EVENT_.*|JOB(?:_.*)?|OUTPUT|PATH)",
    "GITHUB_(?:REF(?:_.*)?|REPOSITORY(?:_ID|_OWNER(?:_ID)?)?|RETENTION_DAYS|RUN_(?:ATTEMPT|ID|NUMBER)|SHA|STATE|STEP_SUMMARY)",
    "GITHUB_(?:TRIGGERING_ACTOR|WORKFLOW(?:_REF|_SHA)?|WORKSPACE)",
    // These have no fixed list, so only a credential's name is free, such as RUNNER_TOKEN.
    // Even that is not free under a prefix of the runner's own, as in ACTIONS_RUNTIME_TOKEN.
    "(?:RUNNER|ACTIONS)_.*(?<!_(?:TOKEN|KEY|SECRET|PASSWORD|PAT))|ACTIONS_(?:RUNNER|RUNTIME|ID_TOKEN|CACHE|RESULTS)_.*",
    // An action's inputs and state, and jobguard's own settings apart from JOBGUARD_PASSPHRASE.
    "INPUT_.*|STATE_.*|JOBGUARD_(?!PASSPHRASE$).*",
  ].join("|")})$`,
  "i",
);

/** `DB_PASSWORD`, `DB_*` or a lone `*`, but not `2FA` or `DB-HOST`. */
const NAME_OR_WILDCARD = /^(?:[A-Za-z_]\w*\*?|\*)$/;

/** Why a variable cannot have this name. `PREFIX_*` is judged by what it could become. */
export function nameMistake(name: string): string | undefined {
  if (!NAME_OR_WILDCARD.test(name))
    return "is not a variable's name: use letters, digits and _, with no digit first";
  return STEERING.test(name) ? "steers execution or the runner, so no secret can have that name" : undefined;
}

export function collision(names: string[]): string | undefined {
  const seen = new Set<string>();
  for (const name of names) {
    if (seen.has(name.toUpperCase())) return `two secrets would both be named ${name}`;
    seen.add(name.toUpperCase());
  }
  return undefined;
}

/** The variable for one key under `PREFIX_*`: `db.user-name` becomes `PREFIX_DB_USER_NAME`. */
export function nameForKey(pattern: string, key: string, keepsCase: boolean): string {
  const word = key.replace(/\W/g, "_");
  return pattern.slice(0, -1) + (keepsCase ? word : word.toUpperCase());
}
