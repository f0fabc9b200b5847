/**
 * A base class whose subclass's private fields land on an object that somebody else made. No
 * reflection, comparison or clone sees them, and they cost a tenth of an entry in a `WeakMap`.
 */
export class Adopter {
  constructor(host: object) {
    // biome-ignore lint/correctness/noConstructorReturn: that is what makes the fields land there
    return host;
  }
}
