package access

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"hash/maphash"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/crypto/bcrypt"
	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"
)

// An address may fail so many times at once, and then once per period.
const (
	freeFailures  = 5
	failurePeriod = 10 * time.Second
)

// The ways in which a login fails.
var (
	ErrWrongPassword = errors.New("wrong user name or password")
	ErrSlowDown      = errors.New("too many failed logins from this address; wait 10 seconds")
)

// A Checker checks passwords. It is safe for concurrent use.
type Checker struct {
	// An address is hashed to one of these, so that the memory is fixed however many call.
	callers [4096]caller
	seed    maphash.Seed
	hashing *semaphore.Weighted // so that guesses take one core at most

	// A collector sends its password with every call, and bcrypt is slow by design.
	mu     sync.Mutex
	salt   string
	proven map[string][sha256.Size]byte // by name
}

type caller struct {
	turn     *semaphore.Weighted // one check at a time, or a burst of guesses would evade the limit
	failures *rate.Limiter
}

// NewChecker returns a checker that has seen no failure.
func NewChecker() *Checker {
	c := &Checker{seed: maphash.MakeSeed(), hashing: semaphore.NewWeighted(1), salt: rand.Text(), proven: map[string][sha256.Size]byte{}}
	for n := range c.callers {
		c.callers[n] = caller{semaphore.NewWeighted(1), rate.NewLimiter(rate.Every(failurePeriod), freeFailures)}
	}
	return c
}

// Check returns a user's role.
func (c *Checker) Check(ctx context.Context, users Users, from netip.Addr, name, password string) (Role, error) {
	from = from.Unmap()
	if from.Is6() { // whoever has one address has its whole subnet
		from = netip.PrefixFrom(from, 64).Masked().Addr()
	}
	caller := c.callers[maphash.Comparable(c.seed, from)%uint64(len(c.callers))]
	if err := caller.turn.Acquire(ctx, 1); err != nil {
		return 0, err
	}
	defer caller.turn.Release(1)
	if caller.failures.Tokens() < 1 {
		return 0, ErrSlowDown
	}
	err := c.verify(ctx, users, name, password)
	if err != nil {
		caller.failures.Allow()
	}
	return users[name].Role, err
}

func (c *Checker) verify(ctx context.Context, users Users, name, password string) error {
	user, exists := users[name]
	proof := sha256.Sum256([]byte(c.salt + user.Hash + password))
	c.mu.Lock()
	proven := c.proven[name]
	c.mu.Unlock()
	if exists && proof == proven {
		return nil
	}
	if err := c.hashing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.hashing.Release(1)
	if !exists { // take as long as for a name that does
		_, _ = bcrypt.GenerateFromPassword(nil, bcrypt.DefaultCost)
		return ErrWrongPassword
	}
	const longest = 72 // bcrypt would ignore the rest
	if bcrypt.CompareHashAndPassword([]byte(user.Hash), []byte(password)) != nil || len(password) > longest {
		return ErrWrongPassword
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.proven[name] = proof
	return nil
}
