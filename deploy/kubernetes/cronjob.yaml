# A DaskJob has no schedule, so this replaces it every night. One that is still running is
# stopped, and its successor takes up the steps that are still missing.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: daskdual-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      template:
        spec:
          serviceAccountName: daskdual-nightly
          restartPolicy: Never
          volumes:
            - name: manifest
              configMap:
                name: daskdual-job
          containers:
            - name: submit
              image: alpine/kubectl:1.34.1
              args: [replace, --force, --cascade=foreground, --filename, /manifest/daskjob.yaml]
              volumeMounts:
                - { name: manifest, mountPath: /manifest }
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: daskdual-nightly
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: daskdual-nightly
rules:
  - apiGroups: [kubernetes.dask.org]
    resources: [daskjobs]
    verbs: [get, list, watch, create, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: daskdual-nightly
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: daskdual-nightly }
subjects:
  - { kind: ServiceAccount, name: daskdual-nightly }
