# Name the image that you have pushed, and then: kubectl apply -k deploy
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
images:
  - {name: sojourn, newName: registry.example/sojourn, newTag: 0.1.0}
resources:
  - kubernetes.yaml
  - kubernetes-spark.yaml  # leave it out if Spark is to be embedded, or if you have a Spark of your own
