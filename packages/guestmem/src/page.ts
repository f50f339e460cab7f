/** The size of a guest page, on every host. */
export const PAGE_SIZE = 4096;

/** One past the last guest physical address. Every address below it is a safe integer. */
export const ADDRESS_LIMIT = 2 ** 53;
