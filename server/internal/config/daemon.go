package config

import (
	"log/slog"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/shared/logging"
)

var logLevels = map[gen.E_CoppiceLogging_Level]slog.Level{
	gen.CoppiceLogging_Level_ERROR: slog.LevelError, gen.CoppiceLogging_Level_WARNING: slog.LevelWarn, gen.CoppiceLogging_Level_DEBUG: slog.LevelDebug,
}

func (c *converter) daemon() {
	d := c.root.GetDataplane()
	l := c.root.GetLogging()
	c.config.HoldTime = seconds(d.GetHoldTime())
	c.config.ControlRate = int(d.GetControlPacketRate())
	c.config.FastPath = fastPathMode(d)
	c.config.LogLevels = logging.Levels{
		logging.Membership: logLevels[l.GetMembership()], logging.PIM: logLevels[l.GetPim()], logging.Aggregates: logLevels[l.GetAggregates()],
		logging.Dataplane: logLevels[l.GetDataplane()], logging.Management: logLevels[l.GetManagement()],
	}
}

func fastPathMode(d *gen.Dataplane) dataplane.FastPathMode {
	switch {
	case !d.GetFastPath():
		return dataplane.FastPathOff
	case d.GetFastPathMode() == gen.Dataplane_FastPathMode_GENERIC:
		return dataplane.FastPathGeneric
	default:
		return dataplane.FastPathAuto
	}
}
