package server_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/coppice-net/coppice/server"
)

// This embeds the daemon in a program. It needs root, or the capabilities that Run names.
// SIGINT and SIGTERM withdraw from the network, and SIGHUP loads the file again.
func ExampleRun() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	reload := make(chan os.Signal, 1)
	signal.Notify(reload, syscall.SIGHUP)

	err := server.Run(ctx, server.Options{
		ConfigFile: "router.yaml",
		Reload:     reload,
		StateDir:   "/var/lib/myrouter",
		RunDir:     "/run/myrouter",
		Logger:     slog.New(slog.NewJSONHandler(os.Stderr, nil)),
	})
	if err != nil {
		log.Print(err)
	}
}

// This stops the daemon for an upgrade. Streams keep flowing until the next Run takes over.
func ExampleRun_restart() {
	ctx, stop := context.WithCancelCause(context.Background())
	upgrade := make(chan os.Signal, 1)
	signal.Notify(upgrade, syscall.SIGUSR2)
	go func() {
		<-upgrade
		stop(server.ErrRestart)
	}()

	if err := server.Run(ctx, server.Options{}); err != nil {
		log.Print(err)
	}
}

func ExampleCheck() {
	fmt.Println(server.Check([]byte("system: {config: {hostname: edge1}}")))
	fmt.Println(server.Check([]byte(`{"system": {"config": {"hostnme": "edge1"}}}`)))
	// Output:
	// <nil>
	// /system/config: "hostnme" is not in Coppice's models; did you mean "hostname"?
}

func ExampleAddUser() {
	stateDir, err := os.MkdirTemp("", "coppice")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(stateDir)

	fmt.Println(server.AddUser(stateDir, server.User{Name: "telegraf", Role: server.ReadOnly}, "a long secret"))
	fmt.Println(server.Users(stateDir))
	// Output:
	// <nil>
	// [{telegraf read-only}] <nil>
}
