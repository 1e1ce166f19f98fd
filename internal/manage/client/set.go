package client

import (
	"bytes"
	"context"
	"encoding/json"
	"strings"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// An Edit is one transaction.
type Edit struct {
	Delete          []string
	Replace, Update []Assignment
	// RollbackAfter, unless it is zero, makes it a commit that must be confirmed.
	RollbackAfter time.Duration
	CommitID      string
}

// An Assignment gives a path a value: JSON, plain text, or @FILE for a file of
// JSON or YAML.
type Assignment struct {
	Path, Value string
}

// Set carries out an edit, wholly or not at all.
func (c *Client) Set(ctx context.Context, edit Edit) error {
	request, err := edit.request(c.vrf)
	if err != nil {
		return err
	}
	var commit *gnmi_ext.Commit
	if edit.RollbackAfter > 0 {
		begin := &gnmi_ext.CommitRequest{RollbackDuration: durationpb.New(edit.RollbackAfter)}
		commit = &gnmi_ext.Commit{Id: edit.CommitID, Action: &gnmi_ext.Commit_Commit{Commit: begin}}
	}
	return c.set(ctx, request, commit)
}

// Confirm keeps an edit that was to be rolled back.
func (c *Client) Confirm(ctx context.Context, id string) error {
	return c.set(ctx, &gnmi.SetRequest{}, &gnmi_ext.Commit{Id: id, Action: &gnmi_ext.Commit_Confirm{Confirm: &gnmi_ext.CommitConfirm{}}})
}

// Cancel rolls back an edit that awaits confirmation.
func (c *Client) Cancel(ctx context.Context, id string) error {
	return c.set(ctx, &gnmi.SetRequest{}, &gnmi_ext.Commit{Id: id, Action: &gnmi_ext.Commit_Cancel{Cancel: &gnmi_ext.CommitCancel{}}})
}

func (c *Client) set(ctx context.Context, request *gnmi.SetRequest, commit *gnmi_ext.Commit) error {
	if commit != nil {
		request.Extension = []*gnmi_ext.Extension{{Ext: &gnmi_ext.Extension_Commit{Commit: commit}}}
	}
	_, err := c.GNMI.Set(ctx, request)
	return c.explain(err)
}

// Preview returns the configuration as it is, and as an edit would leave it.
func (c *Client) Preview(ctx context.Context, edit Edit) (before, after *tree.Node, err error) {
	request, err := edit.request(c.vrf)
	if err != nil {
		return nil, nil, err
	}
	text, err := c.Get(ctx, "/", gnmi.GetRequest_CONFIG)
	if err == nil {
		before, err = tree.ParseConfig(text)
	}
	if err == nil {
		before = before.WithSecrets("(unchanged)") // unlike what Get gives, this passes a check
		after, err = before.Edited(request)
	}
	return before, after, err
}

func (e Edit) request(vrf string) (request *gnmi.SetRequest, err error) {
	request = &gnmi.SetRequest{}
	for _, text := range e.Delete {
		path, err := ParsePathIn(vrf, text)
		if err != nil {
			return nil, err
		}
		request.Delete = append(request.Delete, path)
	}
	request.Replace, err = updates(vrf, e.Replace)
	if err == nil {
		request.Update, err = updates(vrf, e.Update)
	}
	return request, err
}

func updates(vrf string, assignments []Assignment) (list []*gnmi.Update, err error) {
	for _, a := range assignments {
		path, err := ParsePathIn(vrf, a.Path)
		if err != nil {
			return nil, err
		}
		text := []byte(a.Value)
		if name, isFile := strings.CutPrefix(a.Value, "@"); isFile {
			text, err = readValue(path, name)
			if err != nil {
				return nil, err
			}
		}
		value := &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: text}}
		if !json.Valid(text) && !bytes.HasPrefix(text, []byte("{")) {
			value.Value = &gnmi.TypedValue_StringVal{StringVal: a.Value}
		}
		list = append(list, &gnmi.Update{Path: path, Val: value})
	}
	return list, nil
}

// readValue converts a file to JSON. It checks the file first, since only the client can
// name the line of a mistake.
func readValue(path *gnmi.Path, name string) ([]byte, error) {
	patterns, err := tree.Expand(path.GetElem())
	if err != nil {
		return nil, err
	}
	text, err := tree.ReadFile(name)
	if err != nil {
		return nil, err
	}
	doc, err := tree.ParseFile(text)
	if err != nil {
		return nil, tree.Locate(name, err)
	}
	nodes, err := tree.Decode(patterns[0], doc)
	if err != nil {
		return nil, tree.Locate(name, err)
	}
	var values [][]byte
	for _, n := range nodes {
		values = append(values, n.JSON(tree.IETF))
	}
	if patterns[0].Schema().Kind == tree.List {
		return append(append([]byte("["), bytes.Join(values, []byte(","))...), ']'), nil
	}
	return values[0], nil
}
