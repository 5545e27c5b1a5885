package main

import (
	"fmt"
	"regexp"

	"github.com/spf13/cobra"

	"github.com/dbft/dbft/internal/lab/experiment"
)

const ruleQuorum, ruleFirst = "quorum", "first"

type agreeOptions struct {
	experiment.AgreeConfig
	rule, valid string
	json        bool
}

func newAgreeCommand() *cobra.Command {
	var o agreeOptions
	cmd := &cobra.Command{
		Use:   "agree VALUE...",
		Short: "Run one consensus, with one node for each value",
		Long: `Start one node for each value, let each propose its own, and print the decision.
Fails unless all correct nodes decide the same.

By the rule "quorum" the most frequent of the accepted values wins, so a value that all
correct nodes propose is always decided. By "first", the paper's rule, the accepted
value of the node with the lowest number wins.`,
		Example: `  cluster agree red blue blue blue
  cluster agree --binary 0 1 1 1 --faulty 1 --behavior flip
  cluster agree --rule first --valid '^[0-9]+$' --faulty 1 --behavior late oops 7 8 9`,
		RunE: func(cmd *cobra.Command, values []string) error {
			if err := o.prepare(cmd, values); err != nil {
				return err
			}
			result, err := experiment.Agree(cmd.Context(), o.AgreeConfig, values)
			if err != nil {
				return err
			}
			if o.json {
				return printJSON(cmd.OutOrStdout(), result)
			}
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), result.Decision); err != nil {
				return err
			}
			cmd.PrintErrf("%s of %d decided the same in %.1f ms\n", counted(o.Cluster.Correct(), "correct node"), result.N, result.LatencyMS)
			return nil
		},
	}
	addTestbedFlags(cmd, &o.Cluster)
	flags := cmd.Flags()
	flags.Lookup("nodes").Hidden = true // it follows from the values
	flags.StringVar(&o.rule, "rule", ruleQuorum, "how the value is chosen: quorum or first")
	flags.BoolVar(&o.Binary, "binary", false, "run one binary consensus on values 0 and 1")
	flags.StringVar(&o.valid, "valid", "", "correct nodes accept only values that match this `REGEXP`")
	flags.BoolVar(&o.json, "json", false, "print JSON")
	completeFlag(cmd, "rule", cobra.ShellCompDirectiveNoFileComp, ruleQuorum, ruleFirst)
	return cmd
}

// prepare checks the command line, and derives the cluster from it.
func (o *agreeOptions) prepare(cmd *cobra.Command, values []string) error {
	switch changed := cmd.Flags().Changed; {
	case len(values) == 0:
		return usageErrorf("no values: give one for each node, as in 'cluster agree red blue blue blue'")
	case changed("nodes") && o.Cluster.N != len(values):
		return usageErrorf("-n %d does not match the %s: give one for each node", o.Cluster.N, counted(len(values), "value"))
	case o.rule != ruleQuorum && o.rule != ruleFirst:
		return usageErrorf("unknown rule %q: choose %s or %s", o.rule, ruleQuorum, ruleFirst)
	case o.Binary && (changed("rule") || changed("valid")):
		return usageErrorf("--rule and --valid do not apply to --binary: leave them out")
	}
	o.Cluster.N = len(values)
	if err := checkTestbedFlags(cmd, o.Cluster); err != nil {
		return err
	}
	valid, err := regexp.Compile(o.valid)
	if err != nil {
		return usageErrorf("--valid: %w", err)
	}
	for i, value := range values {
		switch {
		case o.Binary && value != "0" && value != "1":
			return usageErrorf("node %d's value is %q: with --binary each is 0 or 1", i, value)
		case i >= o.Cluster.Faulty && !valid.MatchString(value):
			return usageErrorf("node %d's value %q is not valid: only a faulty node proposes such a one (see --faulty)", i, value)
		}
	}
	o.First, o.Valid = o.rule == ruleFirst, valid.Match
	return nil
}
