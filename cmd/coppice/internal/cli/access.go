package cli

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/coppice-net/coppice/server"
)

func roleFlag(command *cobra.Command, role *server.Role) {
	choiceFlag(command, role, "role", "what it may do", server.ReadWrite.String(),
		map[string]server.Role{server.ReadOnly.String(): server.ReadOnly, server.ReadWrite.String(): server.ReadWrite})
}

func certificateCommand() *cobra.Command {
	var r server.CertificateRequest
	command := &cobra.Command{
		Use:   "certificate NAME",
		Short: "Make a certificate for a daemon or for a client",
		Long: `Make NAME.pem and NAME.key: for a daemon if --host is given, and else for a client.
They are signed by ca.pem and ca.key in the same directory, which are made if missing.`,
		Example: `  coppice certificate edge --host edge.example.net,192.0.2.7
  coppice certificate collector --role read-only`,
		Args: cobra.ExactArgs(1),
	}
	flags := command.Flags()
	dir := flags.String("dir", ".", "the `directory` of the files")
	days := flags.Uint16("days", 730, "how long it is valid")
	flags.StringSliceVar(&r.Hosts, "host", nil, "the `names` and addresses by which clients reach the daemon")
	flags.BoolVar(&r.Replace, "replace", false, "renew one that exists")
	roleFlag(command, &r.Role)
	command.MarkFlagsMutuallyExclusive("host", "role")
	command.RunE = func(command *cobra.Command, args []string) error {
		r.Name = args[0]
		r.Lifetime = time.Duration(*days) * 24 * time.Hour
		files, err := server.Certify(*dir, r)
		for _, file := range files {
			fmt.Fprintln(command.OutOrStdout(), "wrote", file)
		}
		return err
	}
	return command
}

func userCommand() *cobra.Command {
	parent := &cobra.Command{
		Use:     "user",
		Short:   "Add, delete and list those who log in with a password",
		Long:    "Add, delete and list those who log in with a password. It works on the daemon's\nfiles, and a change holds from the next call.",
		Example: "  coppice user add telegraf --role read-only\n  coppice user list\n  coppice user delete telegraf",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	dir := parent.PersistentFlags().String("state-dir", server.DefaultStateDir, "the daemon's state `directory`")
	var role server.Role
	add := &cobra.Command{
		Use: "add NAME", Short: "Add a user, or give one a new password and role", Args: cobra.ExactArgs(1),
		Long: "Add a user, or give one a new password and role." + aboutPasswords,
		RunE: func(command *cobra.Command, args []string) error {
			password, err := readPassword(command, "Password: ", "Again: ")
			if err != nil {
				return err
			}
			return server.AddUser(*dir, server.User{Name: args[0], Role: role}, password)
		},
	}
	roleFlag(add, &role)
	parent.AddCommand(add, &cobra.Command{
		Use: "delete NAME", Short: "Delete a user", Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			return server.DeleteUser(*dir, args[0])
		},
	}, &cobra.Command{
		Use: "list", Short: "Print each user and role", Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			users, err := server.Users(*dir)
			for _, user := range users {
				fmt.Fprintln(command.OutOrStdout(), user.Name, user.Role)
			}
			return err
		},
	})
	return parent
}

const (
	passwordVariable = "COPPICE_PASSWORD"
	aboutPasswords   = "\n\nThe password is taken from " + passwordVariable + ", or else from standard input."
)

// readPassword reads the environment, a pipe or the terminal. There is no flag for a password,
// since every user can see a process's arguments.
func readPassword(command *cobra.Command, prompts ...string) (string, error) {
	if password, set := os.LookupEnv(passwordVariable); set {
		return password, nil
	}
	terminal := int(os.Stdin.Fd())
	if !term.IsTerminal(terminal) {
		line, _ := bufio.NewReader(io.LimitReader(command.InOrStdin(), 1024)).ReadString('\n')
		if line == "" {
			return "", errors.New("there is no password in " + passwordVariable + " or on standard input")
		}
		return strings.TrimRight(line, "\r\n"), nil
	}
	var typed []string
	for _, prompt := range prompts {
		fmt.Fprint(command.ErrOrStderr(), prompt)
		password, err := term.ReadPassword(terminal)
		fmt.Fprintln(command.ErrOrStderr())
		if err != nil || command.Context().Err() != nil {
			return "", errors.Join(err, command.Context().Err())
		}
		typed = append(typed, string(password))
	}
	if len(slices.Compact(typed)) > 1 {
		return "", errors.New("the passwords differ")
	}
	return typed[0], nil
}
