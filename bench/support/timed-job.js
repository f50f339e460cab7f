/** What a job that runs as a program of its own was started with. */
export const settings = JSON.parse(process.argv[2]);

/** Prints how fast `count()` grows after the ramp, per second, and ends the process. */
export function report(count) {
  setTimeout(() => {
    const [before, start] = [count(), performance.now()];
    setTimeout(() => {
      console.log((count() - before) / ((performance.now() - start) / 1000));
      process.exit();
    }, settings.runtimeMs);
  }, settings.rampMs);
}
