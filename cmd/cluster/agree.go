package main

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
)

const (
	ruleQuorum = "quorum"
	ruleFirst  = "first"
	agreeSlot  = 1
)

type agreeOptions struct {
	cluster      testbed.Config
	rule, valid  string
	binary, json bool
}

type agreeResult struct {
	Decision  string  `json:"decision"`
	N         int     `json:"n"`
	Faulty    int     `json:"faulty"`
	LatencyMS float64 `json:"latency_ms"`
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
			result, err := o.agree(cmd.Context(), values)
			if err != nil {
				return configAsUsage(err)
			}
			if o.json {
				return printJSON(cmd.OutOrStdout(), result)
			}
			if _, err := fmt.Fprintln(cmd.OutOrStdout(), result.Decision); err != nil {
				return err
			}
			cmd.PrintErrf("%s of %d decided the same in %.1f ms\n", counted(o.cluster.Correct(), "correct node"), result.N, result.LatencyMS)
			return nil
		},
	}
	addTestbedFlags(cmd, &o.cluster)
	flags := cmd.Flags()
	flags.Lookup("nodes").Hidden = true // it follows from the values
	flags.StringVar(&o.rule, "rule", ruleQuorum, "how the value is chosen: quorum or first")
	flags.BoolVar(&o.binary, "binary", false, "run one binary consensus on values 0 and 1")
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
	case changed("nodes") && o.cluster.N != len(values):
		return usageErrorf("-n %d does not match the %s: give one for each node", o.cluster.N, counted(len(values), "value"))
	case o.rule != ruleQuorum && o.rule != ruleFirst:
		return usageErrorf("unknown rule %q: choose %s or %s", o.rule, ruleQuorum, ruleFirst)
	case o.binary && (changed("rule") || changed("valid")):
		return usageErrorf("--rule and --valid do not apply to --binary: leave them out")
	}
	o.cluster.N = len(values)
	if err := checkTestbedFlags(cmd, o.cluster); err != nil {
		return err
	}
	valid, err := regexp.Compile(o.valid)
	if err != nil {
		return usageErrorf("--valid: %w", err)
	}
	for i, value := range values {
		switch {
		case o.binary && value != "0" && value != "1":
			return usageErrorf("node %d's value is %q: with --binary each is 0 or 1", i, value)
		case i >= o.cluster.Faulty && !valid.MatchString(value):
			return usageErrorf("node %d's value %q is not valid: only a faulty node proposes such a one (see --faulty)", i, value)
		}
	}
	o.cluster.Configure = func(i int, cfg *dbft.Config) {
		if i >= o.cluster.Faulty {
			cfg.ValidValue = valid.Match
		}
	}
	return nil
}

func (o *agreeOptions) agree(ctx context.Context, values []string) (agreeResult, error) {
	cluster, err := testbed.Start(ctx, o.cluster, testbed.Hooks{})
	if err != nil {
		return agreeResult{}, err
	}
	start := time.Now()
	var liars sync.WaitGroup // they may never decide
	for i, node := range cluster.Nodes[:o.cluster.Faulty] {
		liars.Go(func() { _, _ = o.propose(cluster.Context(), node, values[i]) })
		if twin := cluster.Twin(i); twin != nil {
			liars.Go(func() { _, _ = o.propose(cluster.Context(), twin, values[len(values)-1]) })
		}
	}
	decisions := make([]string, o.cluster.Correct())
	correct, ctx := errgroup.WithContext(cluster.Context())
	for i, node := range cluster.Correct() {
		correct.Go(func() (err error) {
			decisions[i], err = o.propose(ctx, node, values[o.cluster.Faulty+i])
			return err
		})
	}
	err = cluster.Explain(correct.Wait())
	result := agreeResult{decisions[0], o.cluster.N, o.cluster.Faulty, float64(time.Since(start).Microseconds()) / 1000}
	err = cmp.Or(cluster.Close(), err)
	liars.Wait()
	if err == nil && slices.ContainsFunc(decisions, func(d string) bool { return d != result.Decision }) {
		err = fmt.Errorf("%w: they decided %q", testbed.ErrDisagreement, decisions)
	}
	return result, err
}

func (o *agreeOptions) propose(ctx context.Context, node *dbft.Node, value string) (string, error) {
	if o.binary {
		bit, err := node.ProposeBit(ctx, agreeSlot, value == "1")
		if bit {
			return "1", err
		}
		return "0", err
	}
	propose := node.Propose
	if o.rule == ruleFirst {
		propose = node.ProposeFirst
	}
	decision, err := propose(ctx, agreeSlot, []byte(value))
	return string(decision), err
}
