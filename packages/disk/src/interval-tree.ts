/** From `start` up to but not including `end`. */
export interface Interval {
  readonly start: number;
  readonly end: number;
  /** Greater for a newer interval. No two in one tree have the same. */
  readonly sequence: number;
}

interface Node<Item> {
  readonly item: Item;
  /** No child has a higher one. Being random, it keeps the tree shallow for any order of insertion. */
  readonly priority: number;
  left: Tree<Item>;
  right: Tree<Item>;
  /** These three cover the whole subtree, so that a search can skip it. */
  maxEnd: number;
  minSequence: number;
  maxSequence: number;
}

type Tree<Item> = Node<Item> | undefined;

/** Intervals that may overlap, in a treap ordered by their starts. A change or a search takes about log n steps. */
export class IntervalTree<Item extends Interval> {
  #root: Tree<Item>;

  get isEmpty(): boolean {
    return this.#root === undefined;
  }

  add(item: Item): void {
    const { end, sequence } = item;
    this.#root = insert(this.#root, {
      item,
      priority: Math.floor(Math.random() * 2 ** 30),
      left: undefined,
      right: undefined,
      maxEnd: end,
      minSequence: sequence,
      maxSequence: sequence,
    });
  }

  delete(item: Item): void {
    this.#root = remove(this.#root, item);
  }

  /** Of the intervals that overlap a range, the one that starts first. */
  first(start: number, end: number): Item | undefined {
    let node = this.#root;
    while (node !== undefined) {
      if (node.left !== undefined && node.left.maxEnd > start) node = node.left;
      else if (node.item.end > start) return node.item.start < end ? node.item : undefined;
      else node = node.right;
    }
    return undefined;
  }

  /** Of the intervals that overlap `other` and are older than it, the newest. */
  newestBefore(other: Interval): Item | undefined {
    return findNewest(this.#root, other, undefined);
  }
}

const precedes = (a: Interval, b: Interval) => a.start < b.start || (a.start === b.start && a.sequence < b.sequence);

/** Gives `node` these children, and sums its subtree up anew. */
function link<Item extends Interval>(node: Node<Item>, left: Tree<Item>, right: Tree<Item>): Node<Item> {
  const { end, sequence } = node.item;
  node.left = left;
  node.right = right;
  node.maxEnd = Math.max(end, left?.maxEnd ?? end, right?.maxEnd ?? end);
  node.minSequence = Math.min(sequence, left?.minSequence ?? sequence, right?.minSequence ?? sequence);
  node.maxSequence = Math.max(sequence, left?.maxSequence ?? sequence, right?.maxSequence ?? sequence);
  return node;
}

function insert<Item extends Interval>(tree: Tree<Item>, node: Node<Item>): Node<Item> {
  if (tree === undefined) return node;
  if (precedes(node.item, tree.item)) {
    const left = insert(tree.left, node);
    if (left.priority <= tree.priority) return link(tree, left, tree.right);
    return link(left, left.left, link(tree, left.right, tree.right));
  }
  const right = insert(tree.right, node);
  if (right.priority <= tree.priority) return link(tree, tree.left, right);
  return link(right, link(tree, tree.left, right.left), right.right);
}

function remove<Item extends Interval>(tree: Tree<Item>, item: Item): Tree<Item> {
  if (tree === undefined) return undefined;
  if (tree.item === item) return join(tree.left, tree.right);
  if (precedes(item, tree.item)) return link(tree, remove(tree.left, item), tree.right);
  return link(tree, tree.left, remove(tree.right, item));
}

/** All of `left` precedes all of `right`. */
function join<Item extends Interval>(left: Tree<Item>, right: Tree<Item>): Tree<Item> {
  if (left === undefined || right === undefined) return left ?? right;
  if (left.priority > right.priority) return link(left, left.left, join(left.right, right));
  return link(right, join(left, right.left), right.right);
}

function findNewest<Item extends Interval>(tree: Tree<Item>, other: Interval, best?: Item): Item | undefined {
  if (tree === undefined || tree.maxEnd <= other.start || tree.minSequence >= other.sequence) return best;
  if (best !== undefined && tree.maxSequence <= best.sequence) return best;
  const { item, left, right } = tree;
  if (item.start >= other.end) return findNewest(left, other, best);
  const matches = item.end > other.start && item.sequence < other.sequence;
  const found = matches && (best === undefined || item.sequence > best.sequence) ? item : best;
  // The newer side comes first, as what it holds mostly rules the other side out.
  if (left && right && left.maxSequence > right.maxSequence) {
    return findNewest(right, other, findNewest(left, other, found));
  }
  return findNewest(left, other, findNewest(right, other, found));
}
