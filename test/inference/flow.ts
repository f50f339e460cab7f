import {
  constant,
  listOf,
  Pipeline,
  restoreVariable,
  run,
  runSettled,
  type Step,
  saveVariable,
  service,
  step,
  toDot,
  variable,
} from "../../entries/flow.ts";

const clock = service<{ clock: () => number }>("clock");
const label = service<{ label: string }>("label");
const size = step({ title: "size", run: async () => 512 });
const time = step({ title: "time", inputs: { clock, size }, run: ({ clock, size }) => clock() + size });
const both = step({ title: "both", inputs: { label }, after: [time], run: ({ label }) => label });

export const typed: [number, string] = [await run(size), await run(both, { services: { clock: () => 1, label: "a" } })];

// @ts-expect-error: the input was not declared.
step({ title: "a", inputs: { size }, run: ({ other }) => other });
// @ts-expect-error: there are no inputs at all.
step({ title: "a", run: ({ size }) => size });
// @ts-expect-error: the input is a number.
step({ title: "a", inputs: { size }, run: ({ size }) => size.toUpperCase() });
// @ts-expect-error: no services.
run(time);
// @ts-expect-error: no services among the options.
run(time, { concurrency: 1 });
// @ts-expect-error: a step that it waits for needs the clock.
run(both, { services: { label: "a" } });
// @ts-expect-error: the service has another type.
run(time, { services: { clock: 5 } });
// @ts-expect-error: the need passes through operations on variables.
run(listOf([constant(1).zip(time.map(String))]));
// @ts-expect-error: and through an artificial dependency.
run(constant(1).after(time));

const [readName, writeName] = variable<string>("name");
step({ title: "a", writes: { name: writeName }, run: (_, { write }) => write("name", "x") });
// @ts-expect-error: the variable holds a string.
step({ title: "a", writes: { name: writeName }, run: (_, { write }) => write("name", 1) });
// @ts-expect-error: the end was not claimed.
step({ title: "a", run: (_, { write }) => write("name", "x") });
// @ts-expect-error: a write end cannot be read.
step({ title: "a", inputs: { name: writeName }, run() {} });
// @ts-expect-error: a read end cannot be written.
step({ title: "a", writes: { name: readName }, run() {} });
// @ts-expect-error: the variable's readers would not know that its writer needs the clock.
step({ title: "a", inputs: { clock }, writes: { name: writeName }, run() {} });
// @ts-expect-error: the same, by mapInto.
time.mapInto(writeName, String);

const [readTime, writeTime] = variable<number, { clock: () => number }>("time");
step({
  title: "a",
  inputs: { clock },
  writes: { time: writeTime },
  run: ({ clock }, { write }) => write("time", clock()),
});
size.mapInto(writeTime, (value) => value);
// @ts-expect-error: its writer needs the clock.
run(readTime);
export const pair: readonly [number, string] = await run(listOf([constant(1), readName]));

const pipeline = new Pipeline({ name: "p" });
const job = pipeline.job({ title: "a", steps: [size], outputs: { name: readName } });
pipeline.job({ title: "b", when: job.outputs.name.equals("x"), commands: ["true"] });
new Pipeline({ name: "p", services: { clock: () => 1 } }).job({ title: "a", steps: [time] });
// @ts-expect-error: the pipeline has no clock.
pipeline.job({ title: "c", steps: [time] });
// @ts-expect-error: the output is a string.
job.outputs.name.equals(true);
// @ts-expect-error: there is no such output.
job.outputs.other.equals("x");
const mode = pipeline.parameter("mode", { default: "quick", choices: ["quick", "full"] });
mode.equals("full");
// @ts-expect-error: it is not among the choices.
mode.equals("slow");
pipeline.parameter("deep", { default: false }).equals(true);

class Full extends Error {
  readonly free = 0;
}
class Gone extends Error {
  readonly path = "";
}
const fill = step({ title: "fill", errors: [Full], run: () => 1 });
const copy = step({ title: "copy", inputs: { fill, clock }, errors: [Gone], run: ({ fill }) => fill + 1 });
const services = { clock: () => 1 };
const copied = await runSettled(copy, { services });
export const outcome: number | Full | Gone = copied.ok ? copied.value : copied.error.cause;
// @ts-expect-error: the step before it can fail too.
export const onlyGone: number | Gone = copied.ok ? copied.value : copied.error.cause;
// @ts-expect-error: and so can the step itself.
export const onlyFull: number | Full = copied.ok ? copied.value : copied.error.cause;
const mapped = await runSettled(listOf([constant(1).zip(constant(2).after(fill.map(String).sideEffect()))]));
export const free: number = mapped.ok ? 0 : mapped.error.cause.free;
const either = await runSettled(step({ title: "either", after: [size, fill], errors: [Gone, RangeError], run() {} }));
export const message: string = either.ok ? "" : either.error.cause.message;
const sized = await runSettled(step({ title: "plain", inputs: { size, readName }, after: [constant(1)], run() {} }));
export const none: undefined = sized.ok ? undefined : sized.error.cause;
// @ts-expect-error: no services.
runSettled(copy);
// @ts-expect-error: the annotation would hide its errors.
export const hidden: Step<number> = fill;
// @ts-expect-error: errors are classes.
step({ title: "a", errors: ["full"], run() {} });
export const annotated: [Step<number>, Step<number, unknown, Full>, number] = [size, fill, await run(fill)];
pipeline.job({ title: toDot(fill), steps: [fill], outputs: { count: fill.map(String) } });

await run(restoreVariable(saveVariable(fill.map(String))));
await run(restoreVariable({}, [readName, readTime]), { services });
// @ts-expect-error: it may be the variable whose writer needs the clock.
run(restoreVariable({}, [readName, readTime]));
