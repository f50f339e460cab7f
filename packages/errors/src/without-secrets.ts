/** A source as it may be shown. A URL can hold a password, and the query of a web address a signature. */
export function withoutSecrets(source: string): string {
  return source.replace(/^([a-z\d+]+:\/\/)[^/?#]*@/i, "$1").replace(/^(https?:\/\/[^?]*).*/is, "$1");
}
