export interface ProgramOptions {
  readonly cwd?: string | undefined;
  /** Added to this process's environment. */
  readonly env?: Readonly<Record<string, string>> | undefined;
  /** Keeps what the program prints out of the run's output. False by default. */
  readonly quiet?: boolean | undefined;
}

export interface ExecOptions extends ProgramOptions {
  /** Gives back an exit code other than 0, which otherwise throws a `CommandError`. */
  readonly allowFailure?: boolean;
}

export interface ExecResult {
  readonly exitCode: number;
  readonly stdout: string;
  readonly stderr: string;
}

export interface StartOptions extends ProgramOptions {
  /** Waits until the program's output matches, in which `^` and `$` stand for the ends of a line. */
  readonly ready?: RegExp;
}

export interface Started {
  readonly pid: number;
  /** What `ready` matched, followed by its groups. */
  readonly match: readonly (string | undefined)[];
  stop(): Promise<void>;
}

/** The second argument of a step's function. Its members work when they are destructured. */
export interface StepContext<Written = Record<never, never>> {
  /** Aborts when another step fails, the step times out or the run is aborted. */
  readonly signal: AbortSignal;
  /** Prints a line, with secrets masked. */
  log(line: string): void;
  /** Writes a variable that the step claimed in `writes`. */
  write<Name extends keyof Written & string>(name: Name, value: Written[Name]): void;
  /** Adds a clean-up for the end of the run, however it ends. The last added runs first. */
  defer(cleanUp: () => unknown): void;
  /** Runs a program, without a shell, to its end. */
  exec(program: string, args?: readonly string[], options?: ExecOptions): Promise<ExecResult>;
  /** Starts a program, such as a server, that later steps use. Stopping it is a clean-up. */
  start(program: string, args?: readonly string[], options?: StartOptions): Promise<Started>;
}
