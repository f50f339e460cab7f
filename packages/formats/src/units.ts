/** Both formats count in these sectors, and take a write of one to be atomic. */
export const SECTOR_SIZE = 512;

/** As `%`, which is several times slower on numbers above 2 ** 31. */
export const remainder = (value: number, powerOfTwo: number): number =>
  value - Math.floor(value / powerOfTwo) * powerOfTwo;
