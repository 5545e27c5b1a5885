package metrics_test

import (
	"context"
	"fmt"
	"log"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/metrics"
)

func ExampleNewCollector() {
	cluster, err := dbft.StartLocal(context.Background(), 1)
	if err != nil {
		log.Fatal(err)
	}
	defer cluster.Close()

	registry := prometheus.NewRegistry() // serve it with promhttp.HandlerFor
	registry.MustRegister(metrics.NewCollector(cluster.Nodes[0]))

	families, err := registry.Gather()
	fmt.Println(families[0].GetName(), err)
	// Output: dbft_alarm <nil>
}
