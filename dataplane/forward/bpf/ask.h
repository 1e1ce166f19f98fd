// Merging and measuring the packets that come by the daemon, with the same tables as the attached programs.
#pragma once

#include "health.h"
#include "merge.h"
#include "redundant.h"

// The kernel runs a program only on something that starts with a frame's header.
#define QUESTION_OFFSET 16

enum topic : __u8 {
	MERGE_PATHS, // merge_copy, for a copy whose fingerprint the daemon has worked out
	MERGE_LEGS,  // judge_leg, for the UDP payload that follows the question
	CLAIM,
	MEASURE,     // measure, for that payload likewise
};

struct question {
	struct copy copy;
	struct numbered numbered;
	struct route route;
	__u32 identity;
	bool partial; // see struct reading
	enum topic topic;
};

static __noinline void measure_asked(struct __sk_buff *skb, const struct question *q)
{
	const struct numbered *n = &q->numbered;
	struct reading r = { n->now, QUESTION_OFFSET + sizeof(*q), skb->len, n->source_port, n->port, q->partial };

	measure(skb, q->route.monitor - 1, &r);
}

static __always_inline int answer(struct __sk_buff *skb, struct question *q)
{
	struct copy *c = &q->copy;

	if (q->topic == CLAIM)
		return claim(c) ? FIRST : REPEAT;
	if (q->topic == MEASURE) {
		measure_asked(skb, q);
		return FIRST;
	}
	if (q->topic == MERGE_LEGS) {
		read_number(skb, q->route.gate, QUESTION_OFFSET + sizeof(*q), skb->len, &q->numbered);
		return judge_leg(q->route.gate, &q->numbered, c);
	}

	struct gate *g = c->span && !c->position ? find_gate(q->route.gate) : NULL;

	if (g)
		c->position = take_ordinals(g, c->side, 1);
	sees_fragments(&q->route, q->identity);
	return merge_copy(&q->route, c, q->identity);
}

// ask is attached nowhere. It returns a verdict, and writes back what it has learnt of the copy.
SEC("tc") int ask(struct __sk_buff *skb)
{
	struct question q;

	if (bpf_skb_load_bytes(skb, QUESTION_OFFSET, &q, sizeof(q)))
		return REPEAT;

	int verdict = answer(skb, &q);

	bpf_skb_store_bytes(skb, QUESTION_OFFSET, &q.copy, sizeof(q.copy), 0);
	return verdict;
}

const struct question *unused_question __attribute__((unused));
