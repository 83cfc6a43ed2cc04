// The parts that the kernel's `snapshot` prints, and the film that view/record.py makes of them.
// Addresses are physical, and sizes are in bytes.

interface MachinePart {
  allocator: string;
  /** The virtual address of physical address 0, in hexadecimal. */
  linear: string;
  page_size: number;
}

interface NamesPart {
  /** Each name, and the cache that it stands for: another, if the two were merged. */
  names: [string, string][];
}

/** Somewhere that free objects are. */
interface Place {
  /** What `whatis` says of them, such as `state=free parked=cpu1`. */
  words: string;
  count: number;
  /** Of a stock, the first few that it will hand out. */
  slots: number[];
}

interface Slab {
  address: number;
  bytes: number;
  /** Where its slots begin, and how many bytes they have. */
  first: number;
  length: number;
  node: number;
  zone: string;
  /** In order, the start and end of each free span, counted from `first`, and the index of its place. */
  free: [number, number, number][];
}

interface SlabList {
  /** Null for full slabs that are on no list. */
  name: string | null;
  cpu: number | null;
  node: number | null;
  count: number;
  /** The first few. */
  slabs: Slab[];
}

interface CachePart {
  name: string;
  object_size: number;
  slot_size: number;
  /** How far into its slot an object starts. */
  object_offset: number;
  /** 0 if objects of any size share pages. */
  per_slab: number;
  objects: number;
  slabs: number;
  pages: number;
  /** What a CPU's own stock is called. */
  stock: string;
  places: Place[];
  lists: SlabList[];
  /** Slots of which `whatis` knows more than their place, and what it says. */
  notes: [number, string][];
}

interface BlockList {
  /** Null for the zone's own list. */
  cpu: number | null;
  order: number;
  count: number;
  /** The first few that it will hand out. */
  blocks: number[];
}

interface ZonePart {
  name: string;
  pages: number;
  free: number;
  lists: BlockList[];
}

/** The monitor's `$`. */
interface LastPart {
  address: number;
  cache: string | null;
  whatis: string | null;
}

interface Parts {
  machine: MachinePart;
  names: NamesPart;
  last: LastPart;
  [cache: `cache ${string}`]: CachePart;
  [zone: `zone ${string}`]: ZonePart;
}

type LineKind = "sentence" | "output" | "error" | "lacks" | "report";

interface Step {
  status: "done" | "error" | "lacks" | "bug" | "stopped";
  lines: [LineKind, string][];
  /** How many more lines there were. */
  omitted: number;
  /** Those that the step changed. */
  parts: Partial<Parts>;
}

interface Run {
  allocator: string;
  /** The start, and then one for each command. */
  steps: Step[];
}

interface ScriptFilm {
  kind: "script";
  title: string;
  allocator: string;
  commands: { text: string; comment: string }[];
  runs: Run[];
}

type Share = "live" | "rounding" | "metadata" | "free" | "parked";

/** A heap during a replay. The shares add up to what it holds. */
interface Moment extends Record<Share, number> {
  events: number;
  microseconds: number;
  held: number;
  /** The caches that waste most, and how much. */
  waste: [string, number][];
}

interface TraceFilm {
  kind: "trace";
  title: string;
  runs: { allocator: string; moments: Moment[] }[];
}

/** What the reader has chosen. The address bar has it. */
interface Choice {
  step: number;
  allocator: string;
  beside: string;
  cache: string;
  theme: string;
}

/** One kind of film, ready to be stepped through. */
interface Player {
  lastStep: number;
  /** Draws a step, and says in a line what it is. `from` is the step that was shown before. */
  show(choice: Choice, from: number): string;
}

/** One cache of one run, at a step and just before it. */
interface Scene {
  run: Run;
  machine: MachinePart;
  now: CachePart;
  before: CachePart | undefined;
  last: LastPart | undefined;
}
