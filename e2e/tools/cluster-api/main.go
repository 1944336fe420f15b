// Runs Cluster API's own controllers of clusters, deployments, sets and machines against KUBECONFIG.
// Its manager would also serve webhooks on every address, and the tests listen only on loopback.
package main

import (
	"log"
	"time"

	apiextensionsv1 "k8s.io/apiextensions-apiserver/pkg/apis/apiextensions/v1"
	"k8s.io/apimachinery/pkg/runtime"
	clientgoscheme "k8s.io/client-go/kubernetes/scheme"
	"k8s.io/klog/v2"
	clusterv1 "sigs.k8s.io/cluster-api/api/core/v1beta2"
	"sigs.k8s.io/cluster-api/controllers/clustercache"
	"sigs.k8s.io/cluster-api/core/reconcilers/cluster"
	"sigs.k8s.io/cluster-api/core/reconcilers/machine"
	"sigs.k8s.io/cluster-api/core/reconcilers/machinedeployment"
	"sigs.k8s.io/cluster-api/core/reconcilers/machineset"
	"sigs.k8s.io/cluster-api/core/setup"
	"sigs.k8s.io/cluster-api/util/index"
	ctrl "sigs.k8s.io/controller-runtime"
	"sigs.k8s.io/controller-runtime/pkg/controller"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"
)

const name = "cluster-api"

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func newManager() ctrl.Manager {
	scheme := runtime.NewScheme()
	must(clientgoscheme.AddToScheme(scheme))
	must(apiextensionsv1.AddToScheme(scheme))
	must(clusterv1.AddToScheme(scheme))
	manager, err := ctrl.NewManager(ctrl.GetConfigOrDie(), ctrl.Options{
		Scheme:  scheme,
		Metrics: metrics.Options{BindAddress: "0"},
		Cache:   setup.ManagerCacheOptions(scheme, name, "", 10*time.Minute),
		Client:  setup.ManagerClientOptions(),
	})
	must(err)
	return manager
}

func main() {
	ctrl.SetLogger(klog.Background())
	ctx := ctrl.SetupSignalHandler()
	manager := newManager()
	must(index.AddDefaultIndexes(ctx, manager))

	cached, live := manager.GetClient(), manager.GetAPIReader()
	options := controller.Options{}
	workloads, err := clustercache.SetupWithManager(ctx, manager, clustercache.Options{
		SecretClient: live,
		Cache:        setup.ClusterCacheCacheOptions(),
		Client:       setup.ClusterCacheClientOptions(name, 50, 100),
	}, options)
	must(err)

	clusters := cluster.Reconciler{Client: cached, APIReader: live, ClusterCache: workloads, RemoteConnectionGracePeriod: time.Minute}
	machines := machine.Reconciler{Client: cached, APIReader: live, ClusterCache: workloads, RemoteConditionsGracePeriod: 5 * time.Minute}
	sets := machineset.Reconciler{Client: cached, APIReader: live, ClusterCache: workloads}
	deployments := machinedeployment.Reconciler{Client: cached, APIReader: live}
	must(clusters.SetupWithManager(ctx, manager, options))
	must(machines.SetupWithManager(ctx, manager, options))
	must(sets.SetupWithManager(ctx, manager, options))
	must(deployments.SetupWithManager(ctx, manager, options))
	must(manager.Start(ctx))
}
