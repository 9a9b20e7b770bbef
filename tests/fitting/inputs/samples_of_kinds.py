"""Small made-up files in the shapes that tools write, each with what should be read from it.

An entry is (content, flags, expected). `expected` is the durations in ms, the filled bins as
(low, high, count) in ms, or a pattern that the refusal matches.
"""

# ruff: noqa: E501

import json
from math import inf

MS = [12.5, 7.25, 31.0, 9.5]
WHOLE = [12, 7, 31, 9]


def rows(header, row, values=MS):
    """A file with a line for each value: {v} is the value, {s} it in seconds, {i} counts from 1."""
    lines = [
        row.replace("{v}", f"{v:g}").replace("{s}", f"{v / 1000:g}").replace("{i}", str(i))
        for i, v in enumerate(values, start=1)
    ]
    return "\n".join([header, *lines] if header else lines) + "\n"


IN_MS = {"unit": "ms"}
NONE = "no column holds durations|holds no durations|nothing shows"

COLUMNS = {
    "id beside a name": (rows("id,latency", "90{i},{v}"), IN_MS, MS),
    "ids alone": (rows("request_id,state", "{v},ok", WHOLE), IN_MS, "holds ids"),
    "incident numbers": (rows("Incident #,Owner", "{v},ops", WHOLE), IN_MS, "holds ids"),
    "pandas index": (rows(",value", "{i},{v}"), IN_MS, MS),
    "index without header": (rows("", "{i}\t{v}"), IN_MS, MS),
    "unix time without header": (rows("", "170000000{i} {v}"), IN_MS, MS),
    "unix time alone": (rows("time_ms", "170000000{i}000"), {}, "clock times"),
    "nanoseconds of unix time": (rows("time_ns,rtt", "170000000{i}000000000,{v}"), IN_MS, MS),
    "a running clock": (rows("time_s,latency", "{i}0,{v}"), IN_MS, MS),
    "a clock beside a rate": (rows("time_s,throughput", "{i}0,{v}"), {}, NONE),
    "a clock beside bytes": (rows("elapsed_s,bytes", "{i},{v}", WHOLE), {}, NONE),
    "times of day": (rows("time,rtt", "10:0{i}:00,{v}"), IN_MS, MS),
    "times of day alone": (rows("time,event", "10:0{i}:00,boot"), {}, "times of day"),
    "years": (rows("year,outage", "201{i},{v}"), IN_MS, MS),
    "years alone": (rows("year,cause", "201{i},power"), {}, "years"),
    "parts of a date": (rows("year,month,day,hour,cause", "2020,{i},{i},{v},x", [3, 9]), {}, NONE),
    "compact dates": (rows("when,cause", "2024010{i},power"), IN_MS, NONE),
    "status codes": (rows("url,status", "/a,{v}", [200, 404, 200]), IN_MS, NONE),
    "a port": (rows("host,port", "a,{v}", [2379, 2380, 22]), IN_MS, NONE),
    "a temperature": (rows("host,temp", "a,{v}"), IN_MS, NONE),
    "a humidity": (rows("room,humidity", "a,{v}"), IN_MS, NONE),
    "a setting": (rows("timeout_ms,election", "150,{v}"), IN_MS, NONE + "|several"),
    "a setting beside a duration": (rows("timeout_ms,failover_ms", "150,{v}"), {}, MS),
    "short hashes": ("leader,role\n712d,a\n448d,b\n4be1,c\n", {}, "holds ids"),
    "a counter of seconds": (rows("cpu_seconds_total", "{v}", [3, 8, 20, 21, 40]), {}, NONE),
    "a zone called us": (rows("latency_us_east", "{v}"), IN_MS, MS),
    "min overridden": (rows("delay_min", "{v}"), IN_MS, MS),
    "min beside max": (rows("min,max", "{v},99"), IN_MS | {"column": "min"}, MS),
    "minutes": (rows("downtime_min", "{v}"), {}, [v * 60_000 for v in MS]),
    "a column of units": (rows("name,value,unit", "put,{s},s"), {}, MS),
    "hey": (
        rows("response-time,DNS+dialup,status-code,offset", "{s},0.001,200,{i}"), {"unit": "s"}, MS
    ),
    "jmeter": (
        rows("timeStamp,elapsed,label,responseCode,Latency", "170000000{i}000,{v},a,200,3"), {}, MS
    ),
    "fio": (rows("", "{i}07, {v}, 1, 4096, 0"), IN_MS, "several columns"),
    "grafana": (rows('"Time","ping"', "2024-01-31 10:0{i}:00,{v} ms"), {}, MS),
    "grafana's p99": (rows('"Time","p99"', "2024-01-31 10:0{i}:00,{v} ms"), {}, "percentiles"),
    "a 95th percentile": (rows("95th percentile (ms)", "{v}"), {}, "percentiles"),
    "a host called p9": (rows("p9 latency (ms)", "{v}"), {}, MS),
    "hyperfine": (
        json.dumps({"results": [{"command": "a", "mean": 0.015, "times": [0.0125, 0.007]}]}),
        {"column": "times", "unit": "s"},
        [12.5, 7],
    ),
    "vegeta": (
        rows("", '{"seq":{i},"code":200,"latency":{v}000000,"bytes_in":5}', WHOLE),
        {"unit": "ns"},
        WHOLE,
    ),
    "german": ("Nr;Antwortzeit (ms)\n1;12,5\n2;7,25\n", {}, MS[:2]),
    "days and a clock": ("Elapsed\n1-00:00:00\n00:00:02\n", {}, [86_400_000, 2000]),
    "minutes and seconds": ("wall (m:ss)\n1:15\n0:02\n", {}, [75_000, 2000]),
    "hours or minutes": ("duration\n1:15\n0:02\n", {}, "hours and minutes"),
    "probes called p1": (rows("probe,rtt_ms", "p{i},{v}"), {}, MS),
    "one value a step": ("cdf,ms\n0.333,1\n0.667,2\n1,9\n", {}, [1, 2, 9]),
    "start and end": ("job,start_ms,end_ms\na,100,112\nb,300,307\n", {}, [12, 7]),
    "created and resolved": (
        "Key,Created,Resolved\nOPS-1,31/Jan/24 2:05 PM,31/Jan/24 2:06 PM\n", {}, [60_000]
    ),
    "only a header": ("start,end,kind,replica\n", {}, "a header and no rows"),
}  # fmt: skip

SCRAPE = (
    'sync_seconds_bucket{le="0.001"} 5\nsync_seconds_bucket{le="0.002"} 8\n'
    'sync_seconds_bucket{le="+Inf"} 9\n'
)
SYNCS = [(0, 1, 5), (1, 2, 3), (2, inf, 1)]
TWO_HISTOGRAMS = SCRAPE + SCRAPE.replace("sync", "commit").replace(" 5", " 4")
SPECTRUM = (
    "Value Percentile TotalCount 1/(1-Percentile)\n\n1.000 0.500000 5 2.00\n"
    "2.000 0.800000 8 5.00\n4.000 1.000000 10\n"
)
UP_TO_4 = [(0, 1, 5), (1, 2, 3), (2, 4, 2)]
ROUNDED = [(0.5, 1.5, 5), (1.5, 2.5, 3), (2.5, 3.5, 2)]

HISTOGRAMS = {
    "scrape": (f"# TYPE sync_seconds histogram\n{SCRAPE}sync_seconds_sum 0.01\n", {}, SYNCS),
    "scrape through grep": (SCRAPE.replace("sync", "m.txt:12:sync"), {}, SYNCS),
    "scrape in a quotation": (f"Ours:\n```\n{SCRAPE.replace('sync', '> sync')}```\n", {}, SYNCS),
    "scrape with timestamps": (SCRAPE.replace("\n", " 1700000000000\n"), {}, SYNCS),
    "scrape from java": (SCRAPE.replace('"}', '",}').replace("\n", ".0\n"), {}, SYNCS),
    "scrape sorted as text": ("\n".join(sorted(SCRAPE.split("\n"))), {}, SYNCS),
    "scrape from the web page": (SCRAPE.replace("{", '{job="a", ').replace("} ", "}\t"), {}, SYNCS),
    "scrape cut short": (SCRAPE.rpartition("sync")[0], {}, "slowest values are missing"),
    "scrape of rates": (SCRAPE.replace(" 5", " 5.5"), {}, "not whole counts"),
    "scrape of sizes": (SCRAPE.replace("seconds", "bytes"), IN_MS, "not of durations"),
    "two histograms": (TWO_HISTOGRAMS, {}, "sync_seconds.*commit_seconds.*--series"),
    "one of two histograms": (TWO_HISTOGRAMS, {"series": ("sync",)}, SYNCS),
    "two scrapes": (SCRAPE * 2, {}, "#1.*#2"),
    "a summary": ('rpc_seconds{quantile="0.5"} 0.01\nrpc_seconds_count 9\n', {}, "no histogram"),
    "bare counters": ("a_seconds_total 5\nb_seconds_total 7.5\nc_bytes 9\n", IN_MS, NONE),
    "buckets as a table": ("le,count\n1,5\n2,8\n+Inf,9\n", IN_MS, SYNCS),
    "buckets called value": ("le,Value\n1,5\n2,8\n+Inf,9\n", IN_MS, SYNCS),
    "hdr": (SPECTRUM, IN_MS, UP_TO_4),
    "hdr without unit": (SPECTRUM, {}, "no unit"),
    "hdr with decimal commas": (SPECTRUM.replace(".", ","), IN_MS, UP_TO_4),
    "hdr as csv": (SPECTRUM.replace(" ", ","), IN_MS, UP_TO_4),
    "hdr without header": (SPECTRUM.partition("\n")[2], IN_MS, UP_TO_4),
    "wrk2": (
        "  Latency Distribution (HdrHistogram - Recorded Latency)\n 50.000%    1.00ms\n\n"
        f"  Detailed Percentile spectrum:\n{SPECTRUM}#[Max = 4.000, Total count = 10]\n",
        {},
        UP_TO_4,
    ),
    "wrk": (
        "  Latency Distribution\n   50%  1.00ms\n   80%  2.00ms\n  10 requests in 1.0s, 1KB read\n",
        {},
        [(0, 1, 5), (1, 2, 3), (2, inf, 2)],
    ),
    "counts": ("latency_ms,count\n1,5\n2,3\n3,2\n", {}, ROUNDED),
    "counts first": ("Frequency;RTT (ms)\n5;1\n3;2\n2;3\n", {}, ROUNDED),
    "counts in german": ("Dauer (ms);Anzahl\n1;5\n2;3\n3;2\n", {}, ROUNDED),
    "counts with shares": ("ms,requests,percent\n1,5,50\n2,3,30\n3,2,20\n", {}, ROUNDED),
    "counts and their total": ("ms,count\n1,5\n2,3\n3,2\nTotal,10\n", {}, ROUNDED),
    "counts that are weights": ("ms,weight\n1,5\n2,3\n3,2\n", {}, ROUNDED),
    "shares without counts": ("ms,probability\n1,0.5\n2,0.3\n3,0.2\n", {}, "how many"),
    "uniq -c": ("     50 1\n      3 2\n     20 3\n", IN_MS, "--count-column"),
    "uniq -c, longer": (rows("", "  {v} {i}", [90, 41, 17, 6, 2]), IN_MS, "--count-column"),
    "uniq -c with units": ("     50 1ms\n      3 2ms\n     20 3ms\n", {}, "--count-column"),
    "uniq -c, told": ("  5 1\n  3 2\n  2 3\n", IN_MS | {"count_column": "1"}, ROUNDED),
    "ranges": ("range,count\n0-1ms,5\n1-2ms,3\n2-4ms,2\n", {}, UP_TO_4),
    "both ends": ("from_ms,to_ms,n\n0,1,5\n1,2,3\n2,4,2\n", {}, UP_TO_4),
    "upper ends": ("bucket,count\n<1ms,5\n<2ms,3\n>=2ms,1\n", {}, SYNCS),
    "ends of either side": ("ms,count\n1,5\n2,3\n4,2\n8,1\n", {}, "--bins upper"),
    "bcc": (
        "     msecs         : count     distribution\n     0 -> 1    : 5     |*****|\n"
        "     2 -> 3    : 3     |***  |\n     4 -> 7    : 2     |**   |\n",
        {},
        [(0, 2, 5), (2, 4, 3), (4, 8, 2)],
    ),
    "hey's histogram": (
        "Response time histogram:\n  0.001 [5]\t|■■■■■\n  0.002 [3]\t|■■■\n  0.004 [2]\t|■■\n",
        {},
        UP_TO_4,
    ),
    "etcd's benchmark": (
        "Summary:\n  Average:\t0.0020 secs.\n\nResponse time histogram:\n  0.0010 [1]\t|\n"
        "  0.0020 [7]\t|∎∎∎\n  0.0030 [2]\t|∎\n\nLatency distribution:\n  50% in 0.0018 secs.\n",
        {},
        [(1, 1.8, 5), (1.8, 2, 3), (2, 3, 2)],
    ),
    "bpftrace": (
        "@usecs:\n[512, 1K)     5 |@@@@@|\n[1K, 2K)      3 |@@@  |\n",
        {},
        [(0.512, 1.024, 5), (1.024, 2.048, 3)],
    ),
    "bpftrace's sizes": ("@bytes:\n[1]  5 |@@|\n[2, 4)  3 |@ |\n", IN_MS, "not of durations"),
    "a benchmark's sizes": ("n,time_ms\n10,1.5\n100,4\n1000,30\n", {}, [1.5, 4, 30]),
    "a count of retries": ("latency_ms,retry_count\n12,0\n7,2\n31,1\n", {}, [12, 7, 31]),
    "counts by size": ("ms,count\n2,30\n1,5\n3,2\n", {}, [*ROUNDED[:1], (1.5, 2.5, 30), ROUNDED[2]]),
    "counts without header": ("1\t5\n2\t30\n3\t9\n4\t2\n", IN_MS, "--count-column 2"),
    "percentiles by name": ("stat,ms\np50,1\np90,2\np99,9\n", {}, "percentiles"),
    "percentiles with a mean": ("stat,ms\nmean,3\np50,1\np99,9\nmax,20\n", {}, "percentiles"),
    "percentiles by level": ("quantile,latency_ms\n0.5,1\n0.9,2\n0.99,9\n", {}, "percentiles"),
    "cumulative shares": ("ms,Cumulative Percent\n1,50\n2,90\n9,99\n", {}, "percentiles"),
    "ab -e": (
        rows("Percentage served,Time in ms", "{i},{v}", [n * n + 0.5 for n in range(1, 101)]),
        {},
        "percentiles",
    ),
    "ab": (
        "Percentage of the requests served within a certain time (ms)\n  50%  5\n  66%  6\n"
        "  99%  20\n 100%  41 (longest request)\n",
        IN_MS,
        "percentiles",
    ),
    "only the percentiles of etcd's benchmark": (
        "Latency distribution:\n  10% in 0.0012 secs.\n  50% in 0.0020 secs.\n"
        "  90% in 0.0041 secs.\n  99% in 0.0100 secs.\n",
        {},
        "percentiles",
    ),
    "redis-benchmark": (
        "50.00% <= 1 milliseconds\n90.00% <= 2 milliseconds\n100.00% <= 5 milliseconds\n",
        {},
        "percentiles",
    ),
    "ycsb": (
        "[READ], Operations, 500\n[READ], AverageLatency(us), 312.5\n[READ], MinLatency(us), 90\n"
        "[READ], 99thPercentileLatency(us), 950\n",
        {"unit": "us"},
        "summary|percentiles",
    ),
    "describe()": (
        ",latency_ms\ncount,500\nmean,3.5\nstd,1.2\nmin,1\n25%,2\n50%,3\n75%,4\nmax,9\n",
        {},
        "summary|percentiles",
    ),
}  # fmt: skip

LONG = rows("metric,value", "rtt,{v}\nbytes,4096")
SERIES = {
    "long": (LONG, IN_MS, "'rtt'.*'bytes'.*--series"),
    "long, chosen": (LONG, IN_MS | {"series": ("rtt",)}, MS),
    "long without header": (rows("", "rtt,{v}\nbytes,4096"), IN_MS, "'rtt'.*'bytes'"),
    "long by key": (rows("key,value", "rtt,{v}\nloss,{i}5"), IN_MS, "'rtt'.*'loss'"),
    "long with units": (rows("name,value,unit", "rtt,{v},ms\nsize,9,kB"), {}, "'rtt'.*'size'"),
    "k6's json": (
        rows(
            "",
            '{"type":"Point","metric":"http_req_duration","data":{"value":{v}}}\n'
            '{"type":"Point","metric":"http_reqs","data":{"value":1}}',
        ),
        {"series": ("http_req_duration",)},
        MS,
    ),
    "influx": (
        rows("_time,_value,_field", "2024-01-31T10:0{i}:00Z,{v},rtt\n2024-01-31T10:00:00Z,1,up"),
        IN_MS,
        "'rtt'.*'up'",
    ),
    "by column and label": (
        rows("op,nodes,ms", "put,3,{v}\nput,5,99"), {"series": ("nodes=3",)}, MS
    ),
    "wide": (rows("Time,a,b", "2024-01-31 10:0{i},{v},3"), IN_MS | {"series": ("a",)}, MS),
    "short rows": ("a,1.5,2,3,4,5\nb,3,4,5,6,7\n", IN_MS | {"series": ("b",)}, [3, 4, 5, 6, 7]),
    "lists by name": (json.dumps({"put": MS, "get": [1, 2]}), IN_MS | {"series": ("put",)}, MS),
}  # fmt: skip

ETCD_SYNC = '{"level":"warn","ts":"2024-01-31T10:0{i}:00Z","msg":"slow fdatasync","took":"{s}s","expected-duration":"1s"}'
OVSDB = "2024-01-31T10:0{i}:00.000Z|0004{i}|timeval|WARN|Unreasonably long {v}ms poll interval (3ms user, 1ms system)"
G1 = (
    "[{i}.000s][info][gc,start] GC({i}) Pause Young (Normal) (G1 Evacuation Pause)\n"
    "[{i}.001s][info][gc,phases] GC({i})   Evacuate Collection Set: 2.1ms\n"
    "[{i}.002s][info][gc] GC({i}) Pause Young (Normal) (G1 Evacuation Pause) 24M->4M(256M) {v}ms\n"
    "[{i}.003s][info][gc] GC({i}) Concurrent Mark Cycle 80.5ms"
)
STAMP = "2024-01-31 10:0{i}:00"
LOGS = {
    "etcd": (rows("", ETCD_SYNC), {}, MS),
    "etcd in the journal": (rows("", "Jan 31 10:0{i}:00 a etcd[7]: " + ETCD_SYNC), {}, MS),
    "etcd under docker": (rows("", json.dumps({"log": ETCD_SYNC})), {}, MS),
    "etcd 3.3": (
        rows("", STAMP + ".1 W | wal: sync duration of {s}s, expected less than 1s"), {}, MS
    ),
    "etcd copied from a web page": (
        rows("", STAMP + " W | wal: sync duration of {s}s").replace("n of", "n\xa0of", 1), {}, MS
    ),
    "etcd's console format": (
        rows("", STAMP + 'Z\twarn\twal/wal.go:8\tslow fdatasync\t{"took": "{s}s", "expected-duration": "1s"}'),
        {},
        MS,
    ),
    "etcd with two messages": (
        rows("", ETCD_SYNC + "\n" + ETCD_SYNC.replace("slow fdatasync", "apply request took too long")),
        {},
        "slow fdatasync.*apply request",
    ),
    "etcd without a duration": (
        rows("", '{"level":"info","ts":"2024-01-31T10:0{i}:00Z","msg":"elected","term":{v}}', WHOLE),
        IN_MS,
        NONE,
    ),
    "ovsdb": (rows("", OVSDB, WHOLE), {}, WHOLE),
    "ovsdb without a stall": (
        rows("", "2024-01-31T10:0{i}:00Z|0004{i}|raft|INFO|term {i}: {v} ms timeout expired, starting election"),
        {},
        "may be settings",
    ),
    "ovsdb reconnecting": (
        rows("", "2024-01-31T10:0{i}:00Z|0004{i}|reconnect|INFO|tcp:a: waiting {v} seconds before reconnect"),
        {},
        "may be settings",
    ),
    "g1": (rows("", G1), {}, MS),
    "g1 with decimal commas": (rows("", G1).replace(".", ","), {}, MS),
    "zgc": (rows("", "[{i}.0s][info][gc,phases] GC({i}) Y: Pause Mark Start {v}ms"), {}, MS),
    "a gc log without a pause": (
        rows("", "[{i}.0s][info][gc] GC({i}) Garbage Collection (Warmup) 9M(1%)->4M(0%) {s}s"),
        {},
        "GC log.*no pause",
    ),
    "java 8": (
        rows(
            "",
            "{i}.000: [GC (Allocation Failure) [PSYoungGen: 9K->1K(9K)] 9K->2K(20K), {s} secs] "
            "[Times: user=0.01 sys=0.00, real=0.01 secs]",
        ),
        {},
        MS,
    ),
    "cms": (
        rows(
            "",
            "{i}.000: [GC (Allocation Failure) {i}.000: [ParNew: 9K->1K(9K), 0.001 secs] 9K->2K(20K)"
            ", {s} secs]\n{i}.500: [CMS-concurrent-mark: 0.4/0.5 secs]",
        ),
        {},
        MS,
    ),
    "zookeeper": (
        rows("", STAMP + ",123 [myid:1] - WARN - fsync-ing the write ahead log in SyncThread:1 took {v}ms which will"),
        {},
        MS,
    ),
    "postgres": (rows("", STAMP + " UTC [41] LOG:  duration: {v} ms  statement: SELECT 1"), {}, MS),
    "logfmt": (rows("", "ts=2024-01-31T10:0{i}:00Z level=info msg=put took={v}ms"), {}, MS),
    "klog": (rows("", "I0131 10:0{i}:00.123456  1 a.go:12] sync finished in {v}ms"), {}, MS),
    "the kernel": (rows("", "[  1{i}.123456] disk: the flush took {v} ms"), {}, MS),
    "no timestamps": (rows("", "request {i} took {v} ms"), {}, MS),
    "two durations a line": (rows("", STAMP + " put done, queue={i}ms total={v}ms"), {}, "--series"),
    "bare numbers": (rows("", STAMP + " put done, took={v} id={i}"), IN_MS, "--pattern"),
    "an access log": (
        rows("", '10.0.0.1 - - [31/Jan/2024:10:0{i}:00 +0000] "GET /a HTTP/1.1" 200 51{i} {s}'),
        {"unit": "s"},
        "--pattern|several columns",
    ),
    "a pattern": (rows("", STAMP + " took={v} id={i}"), IN_MS | {"pattern": r"took=(\S+)"}, MS),
    "a pattern before a unit": (rows("", STAMP + " took {s} s"), {"pattern": r"took ([\d.]+)"}, MS),
    "a pattern that cuts a number": (rows("", STAMP + " took {v}ms"), IN_MS | {"pattern": r"took (\d+)"}, "only a part"),
    "a pattern without a group": (rows("", "took {v}ms"), {"pattern": "took"}, "one group"),
    "thousands in a log": (rows("", STAMP + " the flush took 1,20{i} ms"), {}, "--decimal"),
    "spelled out": (STAMP.format(i=1) + " the flush took 1 min 5 s\n", {}, [65_000]),
    "bash's time": (rows("", "\nreal\t0m{s}s\nuser\t0m0.001s\nsys\t0m0.000s"), {}, MS),
    "etcdctl's status": (
        "10.0.0.1:2379, 8e9e05c5, 3.5.9, 25 kB, true, false, 4, 91, 91,\n"
        "10.0.0.2:2379, 91bc3c39, 3.5.9, 25 kB, false, false, 4, 91, 91,\n",
        IN_MS,
        NONE + "|several columns",
    ),
}  # fmt: skip

PINGS = {
    "french": (rows("", "Réponse de 192.0.2.1 : octets=32 temps={v} ms TTL=64", WHOLE), {}, WHOLE),
    "russian": (rows("", "Ответ от 192.0.2.1: байт=32 время={v}мс TTL=64", WHOLE), {}, WHOLE),
    "chinese in its code page": (
        rows("", "来自 192.0.2.1 的回复: 字节=32 时间={v}ms TTL=64", WHOLE).encode("gbk"), {}, WHOLE
    ),
    "decimal commas": (
        rows("", "64 Bytes von a: icmp_seq={i} ttl=64 Zeit={v} ms").replace(".", ","), {}, MS
    ),
    "with -D": (rows("", "[170000000{i}.5] 64 bytes from a: icmp_seq={i} ttl=9 time={v} ms"), {}, MS),
    "busybox": (rows("", "64 bytes from 192.0.2.1: seq={i} ttl=64 time={v} ms"), {}, MS),
    "windows, ipv6": (rows("", "Antwort von fe80::1: Zeit={v}ms", WHOLE), {}, WHOLE),
    "fping": (rows("", "a : [{i}], 64 bytes, {v} ms (9.9 avg, 0% loss)"), {}, MS),
    "below 1 ms": (
        "Reply from a: bytes=32 time<1ms TTL=9\nReply from a: bytes=32 time=2ms TTL=9\n",
        {},
        [(0, 1, 1), (1.5, 2.5, 1)],
    ),
}  # fmt: skip

KINDS = COLUMNS | HISTOGRAMS | SERIES | LOGS | {f"ping, {name}": own for name, own in PINGS.items()}
