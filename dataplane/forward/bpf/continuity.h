// Checking the packets of an MPEG transport stream: their sync bytes, and their continuity
// counters (ISO/IEC 13818-1 §2.4.3.3).
#pragma once

#include "payload.h"

#define TS_BATCH 7 // as many as a usual datagram has
#define MAX_TS_BATCHES (65535 / TS_PACKET / TS_BATCH + 1)
#define PID_PROBES 8
#define NULL_PID 0x1fff

struct ts_header {
	__u8 sync;
	__u8 pid_high; // with the transport error indicator
	__u8 pid_low;
	__u8 control;  // the adaptation field control, and the continuity counter
	__u8 adaptation_length, adaptation_flags;
} __attribute__((aligned(8)));

// find_pid returns a PID's place, a free one, or else one that must be given up. It tries the
// table's first cache line first, which has room for the PIDs of a programme.
static __always_inline struct pid *find_pid(struct monitor *m, __u32 pid)
{
	struct pid *place = &m->pids[(pid + (pid >> 4) + (pid >> 8)) % (CACHE_LINE / sizeof(struct pid))];

	if (place->number == pid + 1 || !place->number)
		return place;

	__u64 hash = mix(mix(0, pid), 0);
	__u32 home = hash, step = hash >> 32 | 1;

	for (__u32 n = 0; n < PID_PROBES; n++) {
		place = &m->pids[(home + n * step) % PIDS];
		if (place->number == pid + 1 || !place->number)
			return place;
	}
	m->figures.unchecked++;
	return place;
}

__noinline int forget_pids(__u32 monitor)
{
	struct monitor *m = find_monitor(monitor);

	for (int n = 0; m && n < PIDS; n++)
		*(volatile __u16 *)&m->pids[n].number = 0; // or the compiler would call memset
	return 0;
}

static __always_inline void check_continuity(struct monitor *m, const struct ts_header *h)
{
	const __u8 transport_error = 0x80, has_adaptation = 0x20, has_payload = 0x10, discontinuity = 0x80;
	__u32 pid = (h->pid_high << 8 | h->pid_low) & NULL_PID;

	if (pid == NULL_PID || h->pid_high & transport_error)
		return;

	struct pid *p = find_pid(m, pid);
	bool advances = h->control & has_payload;
	bool excused = p->number != pid + 1 || (h->control & has_adaptation && h->adaptation_length && h->adaptation_flags & discontinuity);
	__u8 counter = h->control & 0x0f, skipped = (counter - p->counter - advances) & 0x0f;
	bool repeat = !excused && advances && counter == p->counter;

	// A packet may be sent twice, and no more.
	if (!excused && (repeat ? p->repeated : skipped)) {
		m->figures.continuity_errors++;
		if (m->kind == KIND_MPEG_TS && !repeat) // RTP's numbers tell it better
			m->figures.media_lost += skipped;
	}
	*p = (struct pid){ .number = pid + 1, .counter = counter, .repeated = repeat };
}

// read_headers spares a whole batch the helper, if the kernel has it in one piece.
static __always_inline void read_headers(frame_t *frame, __u64 start, __u32 length, struct ts_header *headers)
{
	const __u32 batch = TS_BATCH * TS_PACKET, near = 0x3fff; // the verifier wants a bound
	const __u8 *data = (void *)(long)frame->data + (start & near);

	if (start <= near && length >= batch && data + batch <= (const __u8 *)(long)frame->data_end) {
		for (int n = 0; n < TS_BATCH; n++)
			*(__u64 *)&headers[n] = *(const __u64 *)(data + n * TS_PACKET);
		return;
	}
	for (__u32 n = 0; n < TS_BATCH && (n + 1) * TS_PACKET <= length; n++)
		load_bytes(frame, start + n * TS_PACKET, &headers[n], sizeof(headers[n]));
}

// check_batch checks the first few packets of some media. A piece of one is out of sync.
__noinline int check_batch(frame_t *frame, __u32 monitor, __u32 start, __u32 end)
{
	struct monitor *m = find_monitor(monitor);
	struct lock *lock = lock_for(monitor);
	struct ts_header headers[TS_BATCH] = {};
	__u32 length = end - start;

	if (!m || !lock)
		return 0;
	read_headers(frame, start, length, headers);

	bpf_spin_lock(&lock->spin);
	for (__u32 n = 0; n < TS_BATCH && n * TS_PACKET < length; n++) {
		if (headers[n].sync == TS_SYNC)
			check_continuity(m, &headers[n]);
		else
			m->figures.sync_errors++;
	}
	bpf_spin_unlock(&lock->spin);
	return 0;
}

static __always_inline void check_media(frame_t *frame, __u32 monitor, const struct reading *r)
{
	__u32 start = r->start, end = r->end;

	for (int n = 0; n < MAX_TS_BATCHES && start < end; n++, start += TS_BATCH * TS_PACKET)
		check_batch(frame, monitor, start, end);
}
