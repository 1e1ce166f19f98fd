package membership_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
)

// check plays each script in both families. GMI is 270 s and LMQT 2 s. Each ends
// with an hour in which everything must expire.
func check(t *testing.T, config membership.Config, scripts map[string]string) {
	t.Helper()
	for name, script := range scripts {
		t.Run(name, func(t *testing.T) {
			for f := range inet.Families {
				r := newRouter(f, config)
				r.play(t, script)
				r.run(time.Hour)
				if len(r.groups)+len(r.wants)+r.link.Sources > 0 {
					t.Errorf("left over: %v, %v, %d sources", r.groups, r.wants, r.link.Sources)
				}
			}
		})
	}
}

func TestTable(t *testing.T) {
	check(t, membership.DefaultConfig(), map[string]string{
		"IS_IN adds B for GMI":   "IS_IN(ab) 100s IS_IN(bc) =IN(abc) ? 169s =IN(abc) 1s =IN(bc) 100s =none",
		"ALLOWIN adds B for GMI": "ALLOWIN(ab) 100s ALLOWIN(bc) =IN(abc) ? 169s =IN(abc) 1s =IN(bc) 100s =none",
		"the first IS_EX":        "IS_IN(ab) IS_EX(bc) =IN(ab)EX(,bc) ? 269s =IN(ab)EX(,bc) 1s =none",
		"IS_EX keeps Y*B, and times only B-X-Y anew": "IS_EX(cd) ALLOWEX(ab) =IN()EX(ab,cd) 100s IS_EX(bce) =IN()EX(be,c) ? " +
			"170s =IN()EX(e,bc) 99s =IN()EX(e,bc) 1s =none",
		"BLOCKIN queries A*B":             "IS_IN(ab) BLOCKIN(bc) =IN(ab) ?Q(b) 1s ?Q(b) 999ms =IN(ab) 1ms =IN(a) ?",
		"BLOCKIN, answered":               "IS_IN(ab) BLOCKIN(ab) ?Q(ab) IS_IN(a) 1s ?S(a)Q(b) 1s =IN(a)",
		"ALLOWEX moves B to X for GMI":    "IS_EX(ab) 10s ALLOWEX(bc) =IN()EX(bc,a) ? 200s IS_EX(abc) 69s =IN()EX(bc,a) 1s =IN()EX(,abc)",
		"BLOCKEX queries B-Y":             "IS_EX(a) ALLOWEX(b) BLOCKEX(abc) =IN()EX(bc,a) ?Q(bc) 2s =IN()EX(,abc)",
		"BLOCKEX, answered":               "IS_EX() BLOCKEX(a) ?Q(a) IS_IN(a) 2s =IN(a)EX(,a)",
		"DELEX queries G":                 "IS_IN(a) IS_EX(b) DELEX() ?Q() 1s ?Q() =IN(a)EX(,b) 1s =IN(a) ?",
		"DELEX, answered":                 "IS_EX() DELEX() ?Q() IS_EX() 1s ?S() 100s =IN()EX(,)",
		"no EXCLUDE record to change":     "ALLOWEX(a) BLOCKEX(b) DELEX() =none IS_IN(c) ALLOWEX(a) BLOCKEX(c) DELEX() =IN(c) ?",
		"GT leaves INCLUDE alone":         "IS_EX(b) 100s IS_IN(a) 170s =IN(a)",
		"an answer holds both records":    "IS_IN(abce)+IS_EX(d) =IN(abce)EX(,d)",
		"a repeated BLOCKIN adds no time": "IS_IN(a) BLOCKIN(a) 1s BLOCKIN(a) 1s =none ?Q(a)Q(a)",
	})
}

func TestQuerySuppression(t *testing.T) {
	check(t, membership.DefaultConfig(), map[string]string{
		"BLOCKIN of what EXCLUDE lets through":       "IS_IN(ab) IS_EX(b) BLOCKIN(ab) ?Q(b) 10s =IN(a)EX(,b)",
		"BLOCKEX of what is in INCLUDE":              "IS_IN(a) IS_EX() BLOCKEX(ab) ?Q(b) 10s =IN(a)EX(a,b)",
		"put off until the EXCLUDE record goes":      "IS_IN(a) IS_EX() BLOCKIN(a) 10s ? DELEX() ?Q()Q(a) 2s =none",
		"put off until the EXCLUDE record times out": "IS_EX() 100s IS_IN(a) BLOCKIN(a) 169s ? 1s ?Q(a) 2s =none",
		"put off until EXCLUDE stops covering it":    "IS_IN(a) IS_EX() BLOCKIN(a) ? BLOCKEX(a) ?Q(a) 2s =IN()EX(,a)",
		"put off until INCLUDE stops covering it":    "IS_IN(a) IS_EX() BLOCKEX(a) ? BLOCKIN(a) ?Q(a) 2s =IN()EX(,a)",
		"dropped when somebody names it again":       "IS_IN(a) IS_EX() BLOCKIN(a) IS_IN(a) DELEX() ?Q() 2s =IN(a)",
	})
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	r.play(t, "IS_IN(ab) IS_EX(c) BLOCKIN(a) BLOCKEX(b) BLOCKEX(d) ?Q(d)")
	if r.link.QueriesSuppressed != 2 {
		t.Errorf("%d queries counted as saved, want 2", r.link.QueriesSuppressed)
	}
}

func TestStandardHosts(t *testing.T) {
	check(t, membership.DefaultConfig(), map[string]string{
		"ALLOW in neither record":          "IS_EX() ALLOW(a) =IN(a)EX(,)",
		"ALLOW in EXCLUDE":                 "IS_EX(a) ALLOW(a) =IN()EX(a,)",
		"an allowed source outlives GT":    "IS_EX(a) 100s ALLOW(a) 170s =IN(a)",
		"BLOCK in INCLUDE":                 "ALLOW(a) BLOCK(a) ?Q(a) 2s =none",
		"BLOCK in neither, with EXCLUDE":   "IS_EX() BLOCK(a) ?Q(a) 2s =IN()EX(,a)",
		"BLOCK in neither, without":        "IS_IN(a) BLOCK(b) =IN(a) ?",
		"TO_IN sends the RFC's queries":    "IS_IN(ab) IS_EX() TO_IN(b) ?Q()Q(a) 2s =IN(b)",
		"TO_EX sends the RFC's queries":    "IS_IN(ab) TO_EX(b) ?Q(b) 2s =IN(a)EX(,b)",
		"a Leave queries the group":        "V2 =IN()EX(,) LEAVE ?Q() 2s =none",
		"an older host wants every source": "V2 TO_EX(a) BLOCK(b) =IN()EX(,) ?",
		"and is forgotten in time":         "V2 200s IS_EX() 60s BLOCK(b) ?Q(b)",
		"echoes of dual changes are skipped": "IS_IN(a) IS_EX() DELEX()+TO_IN() ?Q() 2s =IN(a) " +
			"IS_EX(b)+TO_EX(c) =IN(a)EX(,b)",
	})
	r := newRouter(inet.IPv4, membership.DefaultConfig())
	r.play(t, "V1 LEAVE ? 10s =IN()EX(,) 251s V2 LEAVE ?Q()") // version 1 hosts would answer too late
}

func TestOverlap(t *testing.T) {
	const allow, block = "IS_IN(a) IS_EX(a) 100s ALLOW(a) IS_EX(a) 200s ", "IS_IN(a) IS_EX() ALLOWEX(a) BLOCK(a) "
	for overlap, scripts := range map[membership.Overlap]map[string]string{
		membership.BothRecords:   {"both": allow + "=IN(a)EX(a,)", "block both": block + "?Q(a)"},
		membership.IncludeRecord: {"include": allow + "=IN(a)EX(,a)", "block include": block + "? BLOCKEX(a) ?Q(a)"},
		membership.ExcludeRecord: {"exclude": allow + "=IN()EX(a,)", "block exclude": block + "? BLOCKIN(a) ?Q(a)"},
	} {
		config := membership.DefaultConfig()
		config.Overlap = overlap
		check(t, config, scripts)
	}
}

func TestTimersAndLimitsAreSettings(t *testing.T) {
	config := membership.DefaultConfig()
	config.Robustness, config.QueryInterval, config.ResponseInterval = 3, 20*time.Second, 2*time.Second
	config.LastMemberCount, config.LastMemberInterval, config.MaxSources = 4, 100*time.Millisecond, 3
	check(t, config, map[string]string{
		"GMI":   "IS_IN(a) 63s =IN(a) 1s =none",
		"LMQT":  "IS_IN(a) BLOCK(a) 399ms =IN(a) 1ms =none ?Q(a)Q(a)Q(a)Q(a)",
		"limit": "IS_IN(ab) IS_IN(bcd) =IN(abc) BLOCK(a) 1s IS_IN(d) =IN(bcd)",
	})
}
