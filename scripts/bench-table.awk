# Turns `bench` and `memory` lines into tables, with our ratio to the best of the others.

function field(key,    n) {
    for (n = 2; n <= NF; n++) if (index($n, key "=") == 1) return substr($n, length(key) + 2)
    return ""
}

function note(list, name) {
    if (!((list, name) in seen)) { seen[list, name]; names[list, ++count[list]] = name }
}

function is_ours(name) { return name ~ /^sl[auo]b$/ }

function ratio(ours, theirs) { return ours == "" || theirs == "" ? "" : sprintf("%.2f", ours / theirs) }

function best(unit, workload, ours,    n, name, value, least) {
    least = ""
    for (n = 1; n <= count[unit]; n++) {
        name = names[unit, n]; value = cost[unit, name, workload]
        if (value != "" && is_ours(name) == ours && name !~ /^linux-/ && (least == "" || value + 0 < least + 0)) least = value
    }
    return least
}

function table(unit, title,    n, m, name, workload) {
    if (!count[unit]) return
    printf "\n%s\n%-20s", title, ""
    for (n = 1; n <= count[unit]; n++) if (names[unit, n] !~ /^linux-/) printf "%8.7s", names[unit, n]
    printf "%12s\n", "best/peer"
    for (m = 1; m <= count[unit " rows"]; m++) {
        printf "%-20s", workload = names[unit " rows", m]
        for (n = 1; n <= count[unit]; n++) if ((name = names[unit, n]) !~ /^linux-/) printf "%8s", cost[unit, name, workload]
        printf "%12s\n", ratio(best(unit, workload, 1), best(unit, workload, 0))
    }
}

$1 == "bench" {
    unit = field("instructions") == "" ? "nanoseconds" : "instructions"
    note(unit, field("allocator")); note(unit " rows", field("workload"))
    cost[unit, field("allocator"), field("workload")] = field(unit)
}

$1 == "memory" {
    memory = memory sprintf("%-24s%12d%12d%12.2f\n", field("allocator"), field("asked_bytes"), field("held_pages"),
        field("held_pages") * 4096 / field("asked_bytes"))
}

END {
    table("instructions", "Instructions for an allocation and its free")
    table("nanoseconds", "Nanoseconds of QEMU's wall time for an allocation and its free")
    if (memory != "") printf "\nMemory at the peak of churn\n%-24s%12s%12s%12s\n%s", "", "bytes asked", "pages held", "held/asked", memory
    if (!(("instructions", "linux-slab") in seen)) exit
    split("slab slub slob", kinds, " ")
    printf "\nBeside Linux\n%-14s", ""
    for (n = 1; n <= 3; n++) printf "%8s%7s%7s", kinds[n], "Linux", "ratio"
    for (m = 1; m <= count["instructions rows"]; m++) {
        if (cost["instructions", "linux-slab", workload = names["instructions rows", m]] == "") continue
        printf "\n%-14s", workload
        for (n = 1; n <= 3; n++) {
            ours = cost["instructions", kinds[n], workload]; theirs = cost["instructions", "linux-" kinds[n], workload]
            printf "%8s%7s%7s", ours, theirs, ratio(ours, theirs)
        }
    }
    print ""
}
