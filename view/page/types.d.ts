// The parts that the kernel's `snapshot` prints, and the film that view/generate.py makes of them.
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
  /** In order, each stretch of pageblocks that have one migrate type. */
  pageblocks: { address: number; count: number; type: string }[];
}

/** An address whose slab a snapshot always has in detail. */
interface Pin {
  /** `$`, or a name such as `$p`. Null for the object of a report: a new one, or an old one that is set aside. */
  name: string | null;
  /** 0 if it has no value. */
  address: number;
  /** These two are null unless the address is the heap's. */
  cache: string | null;
  whatis: string | null;
  /** The address and the bytes of the block that it is in, if that is in use and is no slab. */
  pages: [number, number] | null;
  /** The address and the bytes of the object that it is in or beside, if that is between guard pages. */
  guarded: [number, number] | null;
  /** Whether its report came since the snapshot before. */
  is_reported: boolean;
}

interface Parts {
  machine: MachinePart;
  names: NamesPart;
  /** `$` comes first, and reports in their order. */
  pins: { pins: Pin[] };
  [cache: `cache ${string}`]: CachePart;
  [zone: `zone ${string}`]: ZonePart;
}

/** Lines, and where some are left out, how many. */
type Excerpt = (string | number)[];

interface Step {
  status: "done" | "error" | "lacks" | "bug" | "stopped";
  said: Record<"lacks" | "error" | "output" | "log" | "sentence", Excerpt>;
  /** The first few reports of heap bugs, and how many more there were. */
  reports: string[];
  more_reports: number;
  /** Those that the step changed. */
  parts: Partial<Parts>;
}

/** One allocator, with one set of kernel parameters. */
interface Run {
  allocator: string;
  /** The parameters of AGAINST, if this run had them. */
  against: string;
  /** The kernel's, other than those that belong to a step. */
  warnings: string[];
}

interface Film<Each extends Run> {
  title: string;
  /** ALLOCATOR, which may be empty. */
  allocator: string;
  /** The variables that were given to make, such as `SMP=2`. */
  settings: string[];
  runs: Each[];
}

interface ScriptRun extends Run {
  /** The start, and then one for each command. */
  steps: Step[];
}

interface ScriptFilm extends Film<ScriptRun> {
  kind: "script";
  /** The arguments are the words after the verb, other than `cpu=`. */
  commands: { text: string; arguments: string[]; comment: string }[];
  /** The comments after the last command. */
  closing: string;
}

type Share = "live" | "rounding" | "metadata" | "free" | "parked";

/** A heap during a replay. The shares add up to what it holds. */
interface Moment extends Record<Share, number> {
  /** How many have been read, counting those that do nothing. */
  events: number;
  /** How long after the first event the last of them came. */
  microseconds: number;
  held: number;
  /** The caches that waste most, and how much. */
  waste: [string, number][];
}

interface TraceRun extends Run {
  /** Those of `make replay`, by their keys. */
  figures: Record<string, string>;
  /** Evenly spaced, and at the peak of each run that has the same parameters. */
  moments: Moment[];
}

interface TraceFilm extends Film<TraceRun> {
  kind: "trace";
  /** The first line of `make replay`. */
  counts: string;
}

/** What the reader has chosen. The address bar has it. */
interface Choice {
  step: number;
  allocator: string;
  /** An allocator, `all`, `against`, or nothing. */
  beside: string;
  cache: string;
  theme: string;
}

/** One kind of film, ready to be stepped through. */
interface Player {
  lastStep: number;
  /** What the page opens with. */
  opening: Pick<Choice, "step" | "allocator" | "beside">;
  /** Draws a step, and says in a line what it is. `from` is the step that was shown before. */
  show(choice: Choice, from: number): string;
}

/** One cache of one run, at a step and just before it. */
interface Scene {
  run: ScriptRun;
  machine: MachinePart;
  now: CachePart;
  before: CachePart | undefined;
  pins: Pin[];
}
