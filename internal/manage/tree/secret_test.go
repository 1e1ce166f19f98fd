package tree_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

// peering takes the rest of a peer's settings, on the tenth line.
const peering = `network-instances:
  network-instance:
    - name: DEFAULT
      protocols:
        protocol:
          - identifier: PIM
            name: DEFAULT
            pim:
              global:
                msdp: {peers: {peer: [{config: {address: 192.0.2.1, %s}}]}}
`

func replaceAll(text []byte) *gnmi.SetRequest {
	value := &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: text}}
	return &gnmi.SetRequest{Replace: []*gnmi.Update{{Path: &gnmi.Path{}, Val: value}}}
}

func TestASecretIsHiddenInConfigAndState(t *testing.T) {
	root := config(t, fmt.Sprintf(peering, "password: swordfish")).Mirror()
	served := string(root.WithoutSecrets().JSON(tree.Plain))
	if strings.Contains(served, "swordfish") || strings.Count(served, tree.Hidden) != 2 {
		t.Error("got", served)
	}
	if !strings.Contains(string(root.JSON(tree.Plain)), "swordfish") {
		t.Error("the original has lost it")
	}
}

func TestWhatIsServedCanBeSentBack(t *testing.T) {
	root := config(t, fmt.Sprintf(peering, "password: swordfish"))
	served := root.WithoutSecrets().JSON(tree.IETF)
	same, err := root.Edited(replaceAll(served))
	testkit.Must(t, err)
	wantLines(t, leaves(same), leaves(root)...)

	for _, settings := range []string{"password: marlin", "enabled: true"} { // a secret is changed and removed as any leaf is
		want := config(t, fmt.Sprintf(peering, settings))
		got, err := root.Edited(replaceAll(want.JSON(tree.IETF)))
		testkit.Must(t, err)
		wantLines(t, leaves(got), leaves(want)...)
	}

	_, err = root.Edited(replaceAll([]byte(strings.ReplaceAll(string(served), "192.0.2.1", "192.0.2.2"))))
	if !errors.Is(err, tree.ErrHidden) {
		t.Errorf("another peer's secret was taken: %v", err)
	}
	wantError(t, tree.Locate("f", config(t, fmt.Sprintf(peering, "password: "+tree.Hidden)).KeepSecrets(nil)), "f:10: ")
}

func TestErrorsDoNotQuoteASecret(t *testing.T) {
	for password, want := range map[string]string{
		strings.Repeat("swordfish", 9): "the secret is not 1 to 80 characters long",
		`"swordfish\a"`:                "the secret holds a control character",
		"*swordfish":                   "unknown anchor",
		"a,swordfish":                  "an unknown name follows the secret",
		"[swordfish]":                  "expected a single value",
	} {
		_, err := decode(fmt.Sprintf(peering, "password: "+password))
		wantError(t, err, want)
		if text := tree.Locate("f", err).Error(); strings.Contains(text, "swordfish") || !strings.HasPrefix(text, "f:10: ") {
			t.Error("got", text)
		}
	}
}

// A leaf that holds a key must have the type, and the mechanism knows no leaf-lists or keys.
func TestEveryPasswordIsASecretLeaf(t *testing.T) {
	tree.Served().Root.Walk(func(s *tree.Schema) {
		if !s.IsLeaf() {
			return
		}
		if strings.Contains(s.Name, "password") && !s.Type.IsSecret() {
			t.Errorf("%v is no secret", s)
		}
		if s.Type.IsSecret() && (s.Kind != tree.Leaf || s.IsKey() || s.Default != "") {
			t.Errorf("%v cannot be hidden", s)
		}
	})
}
