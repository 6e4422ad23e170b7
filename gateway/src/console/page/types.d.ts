// What the calls in api.rs answer. Most of it is the command line's JSON.

interface Session { cluster: string; read_only: boolean; user: string; role: string; account: string }

interface Problem { name: string; severity: "critical" | "warning" | "notice"; text: string; remedy: string; since: number }
interface ClusterNode { name: string; state: string; drained: boolean; host: string; rack: string; roles: string[]; gateway: string | null; version: string }
interface Ring { id: number; service: string; leader: string | null; voters: string[]; size: number; load: number; lag: number; members: { node: string }[] }
interface Disk { node: string; path: string; tier: string; capacity: number; used: number; available: number; failed: boolean }
interface Job { node: string; job: string; done: number; remaining: number; error: string | null }
/** Sums since the node started. `requests` has a count for each of the status's `bounds`, and one for the rest. */
interface Activity { node: string; requests: number[]; failures: number; read: number; written: number }
interface Status {
  problems: Problem[];
  nodes: ClusterNode[];
  rings: Ring[];
  disks: Disk[];
  /** Of all disks, with each file system counted once. */
  space: { capacity: number; used: number; available: number };
  jobs: Job[];
  extents: { missing: number; under_replicated: number } | null;
  activity: Activity[];
  bounds: number[];
}

interface Region { account: string; folder: string; from: string; to: string | null; ring: number }
interface Account { name: string; quota: Record<string, number | null>; used: Record<string, number> }

interface Entry {
  path: string; name: string; type: "file" | "folder"; length: number; modified: number; expires: number | null;
  sealed: boolean; leased: boolean; owner: string; group: string; mode: string; has_acl: boolean;
}
interface Extent { id: string; offset: number; length: number; sealed: boolean; replicas: { node: string; tier: string }[] }

/** What a page is given. */
interface Visit {
  session: Session;
  query: URLSearchParams;
  /** Has `show` called with each status of the cluster, until the page is left. */
  watch(show: (status: Status) => void): void;
  /** Has `work` done every few seconds, until the page is left. */
  repeat(work: () => Promise<void>): void;
  /** Draws the page again. */
  reload(): void;
}

type Child = Node | string | null | false | undefined;
