# The variables of terraform-aws-github-runner that matter to jobguard. Add them to your own call of the module.
module "runners" {
  source = "github-aws-runners/github-runner/aws"

  # The image has the runner and jobguard, and starts the runner by itself.
  ami = {
    filter = { name = ["github-runner-al2023-x64-*"], state = ["available"] }
    owners = ["self"]
  }
  enable_userdata               = false
  enable_runner_binaries_syncer = false

  # One job for each machine, since a job can change .env and has Docker.
  enable_ephemeral_runners = true

  # With user data, either of these would take the place of jobguard's hook.
  runner_hook_job_started   = ""
  runner_hook_job_completed = ""
}
