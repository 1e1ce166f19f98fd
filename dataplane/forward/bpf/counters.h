// Counting what becomes of packets: for each route, each port of a route, and each interface.
#pragma once

#include "packet.h"

#define MAX_PORT_COUNTERS (1 << 24)
#define PORT_COUNTER_PAGE 16384

// A route's port counters are two small hash tables, which the daemon fills. Its counter has
// each table's first entry above these bits. In them is one more than the logarithm of its size.
#define ORDER_BITS 4
#define PORT_PROBES 8

// A port counter's key is a port's number, with one of these added.
enum direction : __u16 {
	OUTGOING = 0x4000,
	INCOMING = 0x8000, // only while the route has two paths
	EVERY_PORT = 0x7fff, // a whole key, for what all outgoing ports have had: see portcounter.go
};

struct port_counter {
	__u64 packets;
	__u64 octets;
	__u64 heard;
	__u32 dropped;
	__u16 key;
	enum drop cause; // of the latest drop
};

PAGED_ARRAY(port_counters, struct port_counter, MAX_PORT_COUNTERS, PORT_COUNTER_PAGE);

// count_route also keeps the route's rate, by which the daemon knows what merging it would take.
__noinline int count_route(__u32 number, __u32 packets, __u32 octets, __u64 now)
{
	struct counter *counter = find_counter(number);

	if (!counter)
		return 0;

	__s64 periods = (now >> PERIOD_SHIFT) - (counter->heard >> PERIOD_SHIFT);

	if (periods > 0) {
		counter->previous = periods == 1 ? counter->packets - counter->mark : 0;
		counter->mark = counter->packets;
	}
	if (now > counter->heard)
		counter->heard = now;
	__sync_fetch_and_add(&counter->packets, packets);
	__sync_fetch_and_add(&counter->octets, octets);
	return 0;
}

__noinline int count_by_tc(__u32 number, __u32 packets)
{
	struct counter *counter = find_counter(number);

	if (counter)
		__sync_fetch_and_add(&counter->by_tc, packets);
	return 0;
}

static __always_inline __u32 table_size(__u32 table)
{
	return 1 << table % (1 << ORDER_BITS) >> 1;
}

// table_of takes a direction, or a key.
static __always_inline __u32 table_of(const struct counter *counter, __u32 key)
{
	return *(const volatile __u32 *)(key & INCOMING ? &counter->incoming : &counter->outgoing); // the daemon may move it
}

// page_of returns the page that has all of a table.
static __always_inline void *page_of(__u32 table)
{
	return map_in(&port_counters, (table >> ORDER_BITS) / PORT_COUNTER_PAGE);
}

static __always_inline struct port_counter *nth_in_table(void *page, __u32 table, __u32 n)
{
	__u32 index = (table >> ORDER_BITS) % PORT_COUNTER_PAGE + n;

	return bpf_map_lookup_elem(page, &index);
}

static __always_inline struct port_counter *find_in_table(__u32 table, __u32 key)
{
	__u32 size = table_size(table);
	void *page = page_of(table);

	if (!page || !size)
		return NULL;
	for (__u32 n = 0; n < PORT_PROBES; n++) {
		struct port_counter *found = nth_in_table(page, table, (key + n) & (size - 1));

		if (found && found->key == key)
			return found;
		if (size == 1)
			break;
	}
	return NULL;
}

static __always_inline struct port_counter *find_port_counter(const struct counter *counter, __u32 key)
{
	return find_in_table(table_of(counter, key), key);
}

static __always_inline void count_in_port(struct port_counter *port, __u32 packets, __u32 octets, __u64 now)
{
	port->heard = now;
	__sync_fetch_and_add(&port->packets, packets);
	__sync_fetch_and_add(&port->octets, octets);
}

static __always_inline void count_in_table(__u32 table, __u32 key, __u32 packets, __u32 octets, __u64 now)
{
	struct port_counter *port = find_in_table(table, key);

	if (port)
		count_in_port(port, packets, octets, now);
}

__noinline int count_port(__u32 route, __u32 key, __u32 packets, __u32 octets)
{
	struct counter *counter = find_counter(route);

	if (counter)
		count_in_table(table_of(counter, key), key, packets, octets, key & INCOMING ? bpf_ktime_get_coarse_ns() : counter->heard);
	return 0;
}

// count_drop takes FROM_NOWHERE for a drop that concerns no one outgoing port.
__noinline int count_drop(__u32 route, __u32 outgoing, enum drop cause, __u32 packets)
{
	struct counter *counter = find_counter(route);

	if (!counter)
		return 0;
	// A comparison would not do for Linux 6.1, which forgets it if the cause is put on the stack.
	if (cause != DROP_BOUNDARY)
		__sync_fetch_and_add(&counter->drops[cause & 7], packets);

	struct port_counter *port = outgoing < MAX_PORTS ? find_port_counter(counter, OUTGOING | outgoing) : NULL;

	if (port) {
		port->cause = cause;
		__sync_fetch_and_add(&port->dropped, packets);
	}
	return 0;
}

const struct port_counter *unused_port_counter __attribute__((unused));
const enum direction *unused_direction __attribute__((unused));
